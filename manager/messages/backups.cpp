#include "manager/messages/backups.h"

#include "manager/messages/names.h"
#include "sparse/base/text.h"

namespace drover {

std::string text_of(const v1::Backup& backup) {
  return DataSource{backup.volume(), "", backup.name()}.text();
}

bool is_at_rest(const v1::Backup& backup) {
  if (is_verifying(backup)) return false;
  if (backup.state() == word::kCancelled) return !backup.task().has_chunks();
  return backup.state() == word::kCompleted || backup.state() == word::kFailed;
}

void end_task(v1::Backup& backup, const std::string& state) {
  backup.set_state(state);
  backup.clear_error();
  backup.clear_reason();
  backup.mutable_task()->clear_turn();
  backup.mutable_task()->clear_setback();
  backup.mutable_task()->clear_healing();
  if (is_verifying(backup)) backup.clear_verification();
}

void end_verification(v1::Backup& backup, const std::string& error, WallTime now) {
  v1::Verification& verification = *backup.mutable_verification();
  verification.set_state(error.empty() ? word::kCompleted : word::kFailed);
  verification.set_error(printable(error));
  verification.set_progress(100);
  *verification.mutable_ended() = stamp_of(now);
  end_task(backup, backup.state());
}

bool is_backup_of(const v1::Backup& backup, const v1::Volume& volume) {
  // An orphan's name has only the first digits of its id.
  const bool was_orphaned = volume.has_adoption() && volume.adoption().directory().empty();
  const auto first_group = [](std::string_view id) { return id.substr(0, id.find('-')); };
  return (was_orphaned ? first_group(backup.volume_id()) == first_group(volume.id())
                       : backup.volume_id() == volume.id()) ||
         std::ranges::count(volume.bookkeeping().former_ids(), backup.volume_id()) > 0;
}

}  // namespace drover
