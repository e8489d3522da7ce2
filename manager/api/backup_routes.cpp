#include "engine/backup/repository.h"
#include "manager/api/backup_catalog.h"
#include "manager/api/fields.h"
#include "manager/api/listing.h"
#include "manager/api/views.h"
#include "manager/api/volume_calls.h"
#include "manager/model/backup_target.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

const char* origin_of(const Records& records, const Backup& backup) {
  const Volume* volume = records.volume_named(backup.spec.volume());
  if (volume == nullptr) return word::kNoVolume;
  if (backup.spec.volume_id().empty()) return "";  // Its manifest cannot be read.
  return is_backup_of(backup, *volume) ? word::kThisVolume : word::kOtherVolume;
}

v1::Backup described(const Records& records, const Backup& backup) {
  v1::Backup view = view_of(backup);
  view.set_origin(origin_of(records, backup));
  for (const Volume* volume : records.restores_of(backup)) view.add_restores(volume->name());
  std::sort(view.mutable_restores()->begin(), view.mutable_restores()->end());
  return view;
}

Result<v1::Backup> backup_in(const Records& records, const Call& call) {
  const Backup* backup = records.backup_named(call.names[0], call.names[1]);
  if (backup == nullptr) return not_found("backup", call.names[1]);
  return described(records, *backup);
}

Result<v1::BackupTarget> get_target(const Api& api, Call& /*call*/) {
  return api.state.view()->backup_target;
}

Result<v1::BackupTarget> post_target(const Api& api, Call& call, const v1::BackupTarget& request) {
  v1::BackupTarget target = TRY(normalise(request));
  // What would be refused must not leave a mark in the new target.
  Changes unused;
  TRY(set_backup_target({World{*api.state.view(), *api.node_views()}, unused}, target));
  if (!target.url().empty()) TRY(Repository::prepare(TRY(parse_backup_target(text_of(target))), call.stop));
  // The records of the old target's backups may be too many for one transaction, and are only a copy.
  for (bool is_set = false; !is_set;) {
    TRY(api.state.update([&](const Records& records, Changes& changes) -> Result<void> {
      TRY(set_backup_target({World{records, *api.node_views()}, changes}, target));
      auto& dropped = changes.backups;
      is_set = dropped.size() < kMaxWrites;
      if (is_set) return {};
      dropped.erase(std::next(dropped.begin(), kMaxWrites - 1), dropped.end());
      changes.backup_target.reset();
      return {};
    }));
  }
  return target;
}

// Of one volume's name, or of all.
Result<std::string> list_backups(const Api& api, Call& call) {
  const std::string volume = call.names.empty() ? "" : call.names[0];
  ListReply list = TRY(ListReply::open(call));
  v1::BackupList rest;
  if (!TRY(flag_in(call, "cached")) && call.query.text("after").empty()) {
    if (const Result<void> refreshed = refresh_backups(api, volume, call.stop); !refreshed)
      rest.set_error(printable(refreshed.error().message()));
  }
  const ClusterState::View records = api.state.view();
  TRY(list.add(records->index, By::kBackupVolume, volume, [&records](const std::string& id, auto& items) {
    const Backup& backup = *records->backups.at(id);
    items.push_back(
        {position_by_time(backup.spec.created(), backup.name(), id), to_json(described(*records, backup))});
  }));
  return list.finish(rest);
}

Result<v1::Backup> get_backup(const Api& api, Call& call) {
  if (!TRY(flag_in(call, "cached"))) TRY(look_for_backup(api, call.names[0], call.names[1], call.stop));
  return backup_in(*api.state.view(), call);
}

Result<v1::Backup> post_backup(const Api& api, Call& call, const v1::CreateBackupRequest& request) {
  // The first in this cluster may have forerunners in the target. If that does not answer, the task will say
  // so.
  if (api.state.view()->backups_of(call.names[0]).empty())
    log_if_failed(look_for_backup(api, call.names[0], request.name(), call.stop));
  std::string id;
  const ClusterState::View records = TRY(api.apply([&](const Edit& edit) -> Result<void> {
    id = TRY(create_backup(edit, call.names[0], request));
    call.created = edit.changes.has_changed<Backup>(id);
    return {};
  }));
  return described(*records, *records->backups.at(id));
}

Result<v1::Backup> post_cancel(const Api& api, Call& call, const v1::Nothing& /*request*/) {
  return backup_in(*TRY(api.apply([&call](const Edit& edit) {
    return cancel_backup(edit, call.names[0], call.names[1]);
  })),
                   call);
}

Result<v1::Backup> post_verify(const Api& api, Call& call, const v1::Nothing& /*request*/) {
  // A target that does not answer, or a manifest that has gone, shows at once.
  TRY(refresh_backups(api, call.names[0], call.stop));
  const ClusterState::View records = TRY(api.apply(
      [&call](const Edit& edit) { return request_verification(edit, call.names[0], call.names[1]); }));
  return backup_in(*records, call);
}

Result<v1::Nothing> remove_backup(const Api& api, Call& call) {
  TRY(look_for_backup(api, call.names[0], call.names[1], call.stop));
  TRY(api.apply([&call](const Edit& edit) { return delete_backup(edit, call.names[0], call.names[1]); }));
  return v1::Nothing{};
}

Result<v1::Volume> post_recover(const Api& api, Call& call, const v1::RecoverRequest& request) {
  TRY(look_for_backup(api, call.names[0], call.names[1], call.stop));
  const ClusterState::View records = TRY(api.apply(
      [&](const Edit& edit) { return recover_volume(edit, call.names[0], call.names[1], request); }));
  return api.describe(*records, TRY(volume_in(*records, call.names[0]))->id);
}

}  // namespace

std::vector<Route> backup_routes(const Api& api) {
  const auto with_api = [&api](auto handler) { return std::bind_front(handler, std::cref(api)); };
  const std::string backups = "/v1/volumes/{volume}/backups";
  const std::string backup = backups + "/{backup}";
  const auto looking = [](Route route) {
    route.query = {{"cached", "true to answer from the records, without asking the target"}};
    return route;
  };
  return {
      served_by<void>({"GET", "/v1/backup-target", "getBackupTarget", "Show where backups are kept"},
                      with_api(get_target)),
      served_by<v1::BackupTarget>(
          {"POST", "/v1/backup-target", "setBackupTarget", "Check a target, and keep backups there"},
          with_api(post_target)),
      streamed_by<v1::BackupList>(paged(looking({"GET", "/v1/backups", "listAllBackups",
                                                 "List every backup in the target, and every task"})),
                                  with_api(list_backups)),
      streamed_by<v1::BackupList>(
          paged(looking({"GET", backups, "listBackups", "List the backups under a volume's name"})),
          with_api(list_backups)),
      served_by<v1::CreateBackupRequest>(
          {"POST", backups, "createBackup", "Start or queue a backup", {}, true}, with_api(post_backup)),
      served_by<void>(looking({"GET", backup, "getBackup", "Describe a backup"}), with_api(get_backup)),
      served_by<void>(
          {"DELETE", backup, "deleteBackup", "Delete a backup. Its data stays while volumes read from it"},
          with_api(remove_backup)),
      served_by<v1::Nothing>({"POST", backup + "/cancel", "cancelBackup",
                              "Stop a backup, its verification, or a recovery from it"},
                             with_api(post_cancel)),
      served_by<v1::Nothing>({"POST", backup + "/verify", "verifyBackup",
                              "Start reading a backup back, and healing it from its volume"},
                             with_api(post_verify)),
      served_by<v1::RecoverRequest>({"POST", backup + "/recover", "recoverVolume",
                                     "Replace a detached volume's content with a backup's"},
                                    with_api(post_recover)),
  };
}

}  // namespace drover
