#include "csi/controller/describe.h"

namespace drover {

Result<v1::Volume> live_volume(const ManagerClient& manager, const std::string& id) {
  TRY(check_volume_id(id));
  auto volume = TRY(manager.get<v1::Volume>(volume_path(id)));
  if (volume.deleting()) return fail(ErrorCode::kNotFound, "the volume {} has been deleted", id);
  return volume;
}

Result<v1::Snapshot> live_snapshot(const ManagerClient& manager, const DataSource& id) {
  auto snapshot = TRY(manager.get<v1::Snapshot>(snapshot_path(id.volume, id.snapshot)));
  if (snapshot.state() == word::kDeleting)
    return fail(ErrorCode::kNotFound, "the snapshot {} has been deleted", id.text());
  return snapshot;
}

spec::Volume describe(const v1::Volume& volume) {
  spec::Volume described;
  described.set_volume_id(volume.name());
  described.set_capacity_bytes(static_cast<std::int64_t>(volume.current_size()));
  for (const char* key : {kFsTypeKey, kMkfsKey}) {
    if (volume.labels().contains(key)) (*described.mutable_volume_context())[key] = volume.labels().at(key);
  }
  if (const Result<DataSource> source = parse_data_source(volume.data_source())) {
    spec::VolumeContentSource& content = *described.mutable_content_source();
    source->snapshot.empty() ? content.mutable_volume()->set_volume_id(source->volume)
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

spec::VolumeCondition condition_of(const v1::Volume& volume) {
  spec::VolumeCondition condition;
  condition.set_abnormal(volume.robustness() == word::kFaulted || volume.robustness() == word::kDegraded ||
                         volume.clone_status().state() == word::kFailed);
  const Result<void> cloned = check_cloned(volume);
  condition.set_message(cloned ? fmt::format("the volume is {}{}{}", volume.robustness(),
                                             volume.reason().empty() ? "" : ": ", volume.reason())
                               : cloned.error().message());
  return condition;
}

}  // namespace drover
