#include "engine/replica/recovery.h"

#include "sparse/base/log.h"

namespace drover {
namespace {

// Writes that a crash kept out of the map are invisible, but would hold their space for ever.
Result<void> free_unmapped_space(WritableLayer& head) {
  return for_each_allocated(head.file(), {0, head.size()}, Reserved::kIsHole,
                            [&head](Range range) -> Result<void> {
                              for (const Extent& extent : head.extents(range)) {
                                if (extent.state != BlockState::kData) TRY(head.file().punch(extent.range));
                              }
                              return {};
                            });
}

}  // namespace

Result<std::unique_ptr<LiveChain>> recover_live_chain(ReplicaDirectory& directory) {
  // A killed process may have renamed the record without syncing. What we act on must not be undone later.
  TRY(directory.fs().sync_directory(directory.path_of(".")));
  TRY(directory.adopt());
  VolumeRecord volume = directory.volume();
  auto below = TRY(directory.view_at(volume.head_parent));
  Layer layer = TRY(directory.open_layer(volume.head, OpenMode::kWrite));
  auto head = TRY(WritableLayer::open(directory.fs(), directory.path_of(volume.head), std::move(layer)));
  if (volume.dirty) log_if_failed(free_unmapped_space(*head));

  volume.dirty = true;
  volume.backing = directory.backing().record;
  if (volume.clone.state == CloneState::kInProgress) {
    volume.clone.state = CloneState::kError;
    volume.clone.error = "interrupted: the replica stopped during the clone";
  }
  TRY(directory.update(std::move(volume)));
  return std::make_unique<LiveChain>(std::move(below), std::move(head));
}

}  // namespace drover
