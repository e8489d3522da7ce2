#pragma once

#include <string>

#include "manager/model/operation.h"
#include "manager/model/volume.h"

namespace drover {

// A snapshot in the backup target, or the task that puts it there.
struct Backup {
  const std::string& name() const { return spec.name(); }
  // A request to cancel or to delete it counts at once, before a reconciler has seen it.
  BackupPhase::Value phase() const;

  bool operator==(const Backup& other) const;

  std::string id;
  record::BackupSpec spec;
  record::BackupStatus status;
  // The latest.
  Verification verification;
};

// What a request says of a new backup.
struct BackupDeclaration {
  std::string id;
  record::BackupSpec spec;
  // The snapshot that it has pinned, and the volume that has that.
  std::string snapshot;
  std::string holder_id;
  // Zero if the snapshot is yet to be taken.
  std::uint64_t size = 0;
  // It replaces a failed one of its name, whose chunks may be in the target.
  bool inherits_chunks = false;
};

Backup declare(const BackupDeclaration& declared);

// As bk://VOLUME/BACKUP.
std::string text_of(const Backup& backup);

inline bool is_unfinished(const Backup& backup) {
  return backup.phase() == BackupPhase::PENDING || backup.phase() == BackupPhase::IN_PROGRESS;
}
bool is_verifying(const Backup& backup);
inline bool is_healing(const Backup& backup) {
  return is_verifying(backup) && backup.verification.phase() == VerificationPhase::HEALING;
}
// Until then its snapshot is pinned, and the volume that has it is attached.
inline bool needs_snapshot(const Backup& backup) {
  return (is_unfinished(backup) && backup.status.checksum().empty()) || is_healing(backup);
}
// Its latest verification has left damage.
inline bool is_damaged(const Backup& backup) {
  return backup.verification.status.damaged_chunks() > backup.verification.status.healed_chunks();
}
// The target has been seen to hold its manifest.
inline bool was_stored(const Backup& backup) {
  return !backup.status.checksum().empty() || !backup.status.version().empty();
}
// Its reconciler has nothing to do.
bool is_at_rest(const Backup& backup);
// By id, since clusters that share a target may use the same name. A recovery changes a volume's id.
bool is_backup_of(const Backup& backup, const Volume& volume);

// What its task has left in the target is dealt with as the new phase says.
void end_task(Backup& backup, BackupPhase::Value phase);
// With no error given the backup is whole.
void end_verification(Backup& backup, const Reason& error, WallTime now);
// Ends the task or the verification that its spec has cancelled.
void honour_cancellation(Backup& backup, WallTime now);

}  // namespace drover
