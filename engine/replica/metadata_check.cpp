#include "engine/replica/metadata_check.h"

#include "engine/replica/file_names.h"

namespace drover {
namespace {

template <class Record>
bool is_damaged_record(const Result<Record>& stored) {
  if (stored) return stored->fails_checksum;
  return stored.error().code() == ErrorCode::kCorrupt || stored.error().code() == ErrorCode::kUnsupported;
}

}  // namespace

Result<std::vector<std::string>> refresh_metadata(LayerStore& store) {
  MutexLock lock{store.mutex};
  store.await_maintenance(lock);
  TRY(store.check_changeable());
  const ReplicaDirectory& directory = store.directory();
  std::vector<std::string> damaged;
  TreeChange change{.volume = store.volume()};
  for (const auto& [layer, entry] : store.tree().layers) {
    if (!is_damaged_record(read_layer_record(store.fs(), directory.path_of(record_name_of(layer))))) continue;
    damaged.push_back(record_name_of(layer));
    change.edit(store.tree(), layer);
  }
  if (is_damaged_record(read_volume_record(store.fs(), directory.path_of(kVolumeRecordFile))))
    damaged.emplace_back(kVolumeRecordFile);
  // Under the lock, since an expansion reads the head's map.
  TRY(store.io.checkpoint(Checkpoint::kRewriting));
  if (!damaged.empty()) TRY(store.apply(change));
  return damaged;
}

}  // namespace drover
