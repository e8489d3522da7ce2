#pragma once

#include <string>

#include "manager/messages/wall_time.h"
#include "manager/messages/words.h"
#include "proto/manager.pb.h"
#include "sparse/base/result.h"

// Rules that need a backup's record alone, or its volume's too.

namespace drover {

// As bk://VOLUME/BACKUP.
std::string text_of(const v1::Backup& backup);

inline bool is_unfinished(const v1::Backup& backup) {
  return backup.state() == word::kPending || backup.state() == word::kInProgress;
}
// Until then its snapshot is pinned, and the volume that has it is attached.
inline bool needs_snapshot(const v1::Backup& backup) {
  return (is_unfinished(backup) && backup.checksum().empty()) || backup.task().healing();
}
inline bool is_verifying(const v1::Backup& backup) {
  return backup.verification().state() == word::kPending ||
         backup.verification().state() == word::kInProgress;
}
// Its latest verification has left damage.
inline bool is_damaged(const v1::Backup& backup) {
  return backup.verification().damaged_chunks() > backup.verification().healed_chunks();
}
// The target has been seen to hold its manifest.
inline bool was_stored(const v1::Backup& backup) {
  return !backup.checksum().empty() || !backup.task().version().empty();
}
// Its reconciler has nothing to do.
bool is_at_rest(const v1::Backup& backup);
// Ends its task. What that has left in the target is dealt with as the new state says.
void end_task(v1::Backup& backup, const std::string& state);
// Without an error the backup is whole.
void end_verification(v1::Backup& backup, const std::string& error, WallTime now);

// By id, since clusters that share a target may use the same name. A recovery changes a volume's id.
bool is_backup_of(const v1::Backup& backup, const v1::Volume& volume);

}  // namespace drover
