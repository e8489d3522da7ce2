#include "engine/replica/recovery.h"

#include "sparse/base/log.h"

namespace drover {
namespace {

// Writes that a crash kept out of the map are invisible, but would hold their space for ever.
Result<void> free_unmapped_space(WritableLayer& layer) {
  const Range whole = Range{0, layer.size()}.blocks_touched();
  return for_each_allocated(layer.file(), whole, Reserved::kIsHole, [&layer](Range range) -> Result<void> {
    for (const Extent& extent : layer.extents(range.blocks_touched())) {
      if (extent.state != BlockState::kData) TRY(layer.file().discard(extent.range));
    }
    return {};
  });
}

Result<void> recover_snapshots(ReplicaDirectory& directory) {
  const VolumeRecord& volume = directory.volume();
  for (const auto& [name, entry] : directory.catalog().layers) {
    if (name == volume.head) continue;
    if (const std::string sums = directory.path_of(sums_path_of(name)); !TRY(directory.fs().exists(sums))) {
      TRY(write_synced_file(directory.fs(), sums, ""));
    }
    // Opening cuts a torn record off the map.
    if (volume.rebuilding || volume.merging.contains(name)) {
      const auto layer = TRY(directory.open_writable(name));
      if (TRY(directory.is_shared(name))) continue;
      log_if_failed(free_unmapped_space(*layer));
      log_if_failed(layer->file().sync());  // Once the mark has gone, nobody looks for that space again.
    }
  }
  directory.note_torn_tails_cut();
  return {};
}

}  // namespace

Result<std::unique_ptr<LiveChain>> recover_live_chain(ReplicaDirectory& directory, HeadFiles& heads) {
  TRY(directory.recover());
  TRY(directory.adopt());
  TRY(recover_snapshots(directory));
  TRY(directory.follow_base());
  VolumeRecord volume = directory.volume();
  auto below = TRY(directory.view_at(volume.head_parent));
  auto head = TRY(heads.recover());
  if (volume.dirty) log_if_failed(free_unmapped_space(head->layer()));

  volume.dirty = true;
  volume.merging.clear();
  volume.backing = directory.backing().record;
  if (volume.clone.state == CloneState::kInProgress) {
    volume.clone.state = CloneState::kError;
    volume.clone.error = "interrupted: the replica stopped during the clone";
  }
  TRY(directory.update(std::move(volume)));
  TRY(directory.watch().start(directory.catalog().layer_names(), directory.volume().has_journal()));
  return std::make_unique<LiveChain>(std::move(below), std::move(head));
}

}  // namespace drover
