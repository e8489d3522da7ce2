#include "csi/controller/describe.h"

#include "manager/client/waits.h"
#include "manager/messages/backups.h"

namespace drover {

Result<v1::Volume> live_volume(const ManagerClient& manager, const std::string& id) {
  TRY(check_volume_id(id));
  Result<v1::Volume> found = manager.get<v1::Volume>(volume_path(volume_name_of(id)));
  if (names_snapshot(id) && (is_not_found(found) || (found && found->deleting()))) {
    // It is as good as there: publishing makes it.
    found = v1::Volume{};
    found->set_size(TRY(live_snapshot(manager, TRY(parse_snapshot_id(id)))).size());
    found->set_name(volume_name_of(id));
    found->set_clone_mode(word::kShallow);
    found->set_robustness(word::kUnknown);
  }
  v1::Volume volume = TRY(std::move(found));
  if (volume.deleting()) return fail(ErrorCode::kNotFound, "the volume {} has been deleted", id);
  return volume;
}

Result<v1::Snapshot> live_snapshot(const ManagerClient& manager, const DataSource& id) {
  if (!id.backup.empty())
    return fail(ErrorCode::kInvalid, "{} is a backup, and this needs a snapshot of the type snap", id.text());
  auto snapshot = TRY(manager.get<v1::Snapshot>(snapshot_path(id.volume, id.snapshot)));
  if (snapshot.state() == word::kDeleting)
    return fail(ErrorCode::kNotFound, "the snapshot {} has been deleted", id.text());
  return snapshot;
}

Result<v1::Backup> live_backup(const ManagerClient& manager, const DataSource& id) {
  auto backup = TRY(manager.get<v1::Backup>(backup_path(id.volume, id.backup)));
  if (backup.state() == word::kDeleting)
    return fail(ErrorCode::kNotFound, "the backup {} has been deleted", id.text());
  return backup;
}

Result<std::optional<v1::Volume>> find_existing(const ManagerClient& manager, const std::string& name) {
  const Result<v1::Volume> existing = manager.get<v1::Volume>(volume_path(name));
  if (is_not_found(existing)) return std::nullopt;
  if (!TRY(existing).deleting()) return *existing;
  TRY(VolumeWaits{manager, *existing}.deleted());
  return std::nullopt;
}

Result<void> check_is_regular(const v1::Volume& volume, std::string_view action) {
  if (!is_shallow(volume)) return {};
  return fail(ErrorCode::kInvalid,
              "the volume {} is a shallow, read-only reference to a snapshot, and cannot {}", volume.name(),
              action);
}

spec::Volume describe(const v1::Volume& volume) {
  spec::Volume described;
  const bool is_reference =
      names_snapshot(volume.data_source()) && volume.name() == volume_name_of(volume.data_source());
  described.set_volume_id(is_reference ? volume.data_source() : volume.name());
  if (is_shallow(volume)) {
    (*described.mutable_volume_context())[kShallowKey] = "true";
  } else {
    described.set_capacity_bytes(static_cast<std::int64_t>(volume.current_size()));
  }
  for (const char* key : {kFsTypeKey, kMkfsKey}) {
    if (volume.labels().contains(key)) (*described.mutable_volume_context())[key] = volume.labels().at(key);
  }
  if (const Result<DataSource> source = parse_data_source(volume.data_source())) {
    spec::VolumeContentSource& content = *described.mutable_content_source();
    source->is_live() ? content.mutable_volume()->set_volume_id(source->volume)
                      : content.mutable_snapshot()->set_snapshot_id(source->text());
  }
  return described;
}

spec::Snapshot describe(const v1::Snapshot& snapshot) {
  spec::Snapshot described;
  described.set_snapshot_id(DataSource{snapshot.volume(), snapshot.name()}.text());
  described.set_source_volume_id(snapshot.volume());
  described.set_size_bytes(static_cast<std::int64_t>(snapshot.size()));
  *described.mutable_creation_time() = snapshot.created();
  described.set_ready_to_use(snapshot.state() == word::kReady);
  return described;
}

spec::Snapshot describe(const v1::Backup& backup) {
  spec::Snapshot described;
  described.set_snapshot_id(text_of(backup));
  described.set_source_volume_id(backup.volume());
  described.set_size_bytes(static_cast<std::int64_t>(backup.size()));
  *described.mutable_creation_time() = backup.created();
  described.set_ready_to_use(backup.state() == word::kCompleted);
  return described;
}

spec::VolumeCondition condition_of(const v1::Volume& volume) {
  spec::VolumeCondition condition;
  condition.set_abnormal(volume.robustness() == word::kFaulted || volume.robustness() == word::kDegraded ||
                         volume.clone_status().state() == word::kFailed ||
                         !volume.origin().trouble().empty());
  const Result<void> cloned = check_cloned(volume);
  condition.set_message(cloned ? fmt::format("the volume is {}{}{}", volume.robustness(),
                                             volume.reason().empty() ? "" : ": ", volume.reason())
                               : cloned.error().message());
  return condition;
}

}  // namespace drover
