#include "engine/replica/expansion.h"

namespace drover {
namespace {

Result<void> stage_and_commit_growth(LayerStore& store, std::uint64_t size) REQUIRES(store.mutex) {
  ReplicaDirectory& directory = store.directory();
  WritableLayer& head = store.chain().head_layer();
  const std::string name = store.volume().head;
  TreeChange change{.volume = store.volume()};
  change.volume.size = change.edit(store.tree(), name).size = size;

  head.start_change_log();
  TRY(store.io.checkpoint());
  ReplicaDirectory::Draft draft{directory};
  TRY(draft.stage_grown_head(name, change.layers.at(name), head.copy()));

  const IoGate::Pause paused{store.io.gate};
  TRY(store.io.checkpoint_while_paused(Checkpoint::kInPause));
  const std::uint64_t map_file_bytes = TRY(draft.extend_map(name, head.end_change_log()));
  return store.reopen(draft.commit(change.volume, {}),
                      [&, below = store.chain().below()]()
                          REQUIRES(store.mutex) -> Result<std::unique_ptr<LiveChain>> {
                            JournaledHead* const journaled = store.chain().journaled_head();
                            UnsettledBlocks unsettled =
                                journaled == nullptr ? UnsettledBlocks{} : journaled->unsettled_in({0, size});
                            Layer grown = std::move(head).release();
                            grow_layer(grown, size, directory.backing().view->size());
                            grown.map_file_bytes = map_file_bytes;
                            return std::make_unique<LiveChain>(
                                below, TRY(store.heads.reopen(std::move(grown), std::move(unsettled))));
                          });
}

}  // namespace

Result<void> expand_replica(LayerStore& store, std::uint64_t size) {
  const MutexLock lock{store.mutex};
  TRY(store.check_changeable());
  TRY(check_volume_size(size));
  if (size == store.io.size()) return {};
  if (size < store.io.size())
    return fail(ErrorCode::kRefused, "a volume cannot shrink: it has {} bytes, more than {}", store.io.size(),
                size);
  const SpareDescriptors spares;
  store.exchange_prepared(nullptr);
  SpaceReserve& reserve = store.directory().reserve();
  Result<void> expanded = reserve.with_room([&] {
    store.mutex.assert_held();
    return stage_and_commit_growth(store, size);
  });
  expanded ? reserve.refill() : void(store.chain().head_layer().end_change_log());
  return expanded;
}

}  // namespace drover
