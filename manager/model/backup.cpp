#include "manager/model/backup.h"

#include "manager/messages/names.h"

namespace drover {
namespace {

bool has_open_verification(const Backup& backup) {
  const VerificationPhase::Value phase = backup.verification.phase();
  return phase == VerificationPhase::PENDING || phase == VerificationPhase::READING ||
         phase == VerificationPhase::HEALING;
}

}  // namespace

BackupPhase::Value Backup::phase() const {
  if (spec.deleting()) return BackupPhase::DELETING;
  return spec.cancelled() ? BackupPhase::CANCELLED : status.phase();
}

bool Backup::operator==(const Backup& other) const {
  return id == other.id && are_equal(status, other.status) && are_equal(spec, other.spec) &&
         verification == other.verification;
}

Backup declare(const BackupDeclaration& declared) {
  Backup backup{.id = declared.id, .spec = declared.spec};
  backup.status.set_snapshot(declared.snapshot);
  backup.status.set_holder_id(declared.holder_id);
  backup.status.set_size(declared.size);
  backup.status.set_has_chunks(declared.inherits_chunks);
  return backup;
}

std::string text_of(const Backup& backup) {
  return DataSource{backup.spec.volume(), "", backup.name()}.text();
}

bool is_verifying(const Backup& backup) {
  return has_open_verification(backup) && !backup.verification.spec.cancelled() && !backup.spec.deleting();
}

bool is_at_rest(const Backup& backup) {
  if (has_open_verification(backup) || backup.phase() != backup.status.phase()) return false;
  if (backup.phase() == BackupPhase::CANCELLED) return !backup.status.has_chunks();
  return backup.phase() == BackupPhase::COMPLETED || backup.phase() == BackupPhase::FAILED;
}

bool is_backup_of(const Backup& backup, const Volume& volume) {
  const std::string& id = backup.spec.volume_id();
  // An orphan's name has only the first digits of its id.
  const bool was_orphaned = volume.adoption.exists() && volume.adoption.spec.directory().empty();
  const auto first_group = [](std::string_view whole) { return whole.substr(0, whole.find('-')); };
  return (was_orphaned ? first_group(id) == first_group(volume.id) : id == volume.id) ||
         std::ranges::count(volume.status.former_ids(), id) > 0;
}

void end_task(Backup& backup, BackupPhase::Value phase) {
  enter(backup.status, phase);
  backup.status.clear_error();
  backup.status.clear_reason();
  backup.status.clear_slot();
  backup.status.clear_backoff();
  if (has_open_verification(backup)) backup.verification = {};
}

void end_verification(Backup& backup, const Reason& error, WallTime now) {
  backup.verification.end(is_given(error) ? VerificationPhase::FAILED : VerificationPhase::COMPLETED, error);
  backup.verification.status.set_progress(100);
  *backup.verification.status.mutable_ended() = stamp_of(now);
  end_task(backup, backup.phase());
}

void honour_cancellation(Backup& backup, WallTime now) {
  if (has_open_verification(backup) && backup.verification.spec.cancelled())
    end_verification(backup, because(Reason::CANCELLED), now);
  if (backup.phase() != backup.status.phase()) end_task(backup, backup.phase());
}

}  // namespace drover
