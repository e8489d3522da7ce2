#include "manager/client/backup_waits.h"

#include "manager/messages/backups.h"
#include "manager/messages/volumes.h"

namespace drover {
namespace {

constexpr unsigned kMaxFailures = 3;

// Nothing if it is gone, also if another has its name.
Result<std::optional<v1::Backup>> look_again(const ManagerClient& manager, const v1::Backup& backup) {
  Result<v1::Backup> now =
      manager.get<v1::Backup>(backup_path(backup.volume(), backup.name()), {{"cached", "true"}});
  if (now ? now->id() != backup.id() : now.error().code() == ErrorCode::kNotFound) return std::nullopt;
  return TRY(std::move(now));
}

Result<v1::Backup> until(const ManagerClient& manager, v1::Backup backup,
                         const std::function<bool(const v1::Backup&)>& is_done) {
  TRY(poll_until(manager, [&](const ManagerClient& retrying) -> Result<bool> {
    std::optional<v1::Backup> now = TRY(look_again(retrying, backup));
    if (!now || now->state() == word::kDeleting)
      return fail(ErrorCode::kNotFound, "the backup {} has been deleted", text_of(backup));
    backup = std::move(*now);
    if (backup.state() == word::kCancelled)
      return fail(ErrorCode::kRefused, "the backup {} was cancelled", text_of(backup));
    if (backup.state() != word::kFailed) return is_done(backup);
    return fail(ErrorCode::kRefused, "the backup {} has failed: {}", text_of(backup), backup.error());
  }));
  return backup;
}

}  // namespace

Result<v1::Backup> await_backup_cut(const ManagerClient& manager, v1::Backup backup) {
  return until(manager, std::move(backup), [](const v1::Backup& now) { return now.size() > 0; });
}

Result<v1::Backup> await_backup(const ManagerClient& manager, v1::Backup backup,
                                const std::function<void(const v1::Backup&)>& observer) {
  return until(manager, std::move(backup), [&observer](const v1::Backup& now) {
    observer(now);
    return now.state() == word::kCompleted;
  });
}

Result<v1::Backup> await_verification(const ManagerClient& manager, v1::Backup backup,
                                      const std::function<void(const v1::Backup&)>& observer) {
  return until(manager, std::move(backup), [&observer](const v1::Backup& now) {
    observer(now);
    return !is_verifying(now);
  });
}

Result<std::optional<v1::Backup>> await_backup_removed(const ManagerClient& manager,
                                                       const v1::Backup& backup) {
  std::optional<v1::Backup> now;
  TRY(poll_until(manager, [&](const ManagerClient& retrying) -> Result<bool> {
    now = TRY(look_again(retrying, backup));
    if (now && is_at_rest(*now)) now.reset();
    if (!now || now->task().setback().count() < kMaxFailures) return !now || !now->restores().empty();
    return fail(ErrorCode::kRefused, "the backup {} cannot be removed: {}. The manager keeps trying",
                text_of(backup), now->error());
  }));
  return now;
}

Result<v1::Volume> await_recovery(const ManagerClient& manager, v1::Volume volume,
                                  const VolumeObserver& observer) {
  const std::string successor = volume.recovery().successor_id();
  TRY(poll_until(manager, [&](const ManagerClient& retrying) -> Result<bool> {
    volume = TRY(retrying.get<v1::Volume>(volume_path(volume.name())));
    if (volume.id() == successor) return true;
    if (volume.deleting()) return fail(ErrorCode::kNotFound, "the volume {} has been deleted", volume.name());
    if (!is_recovering(volume) || volume.recovery().successor_id() != successor)
      return fail(ErrorCode::kRefused, "the volume {} was not recovered, and is as it was: {}", volume.name(),
                  volume.recovery().error());
    observer(volume);
    return false;
  }));
  return volume;
}

}  // namespace drover
