#pragma once

#include "engine/layer/chain_source.h"
#include "engine/replica/layer_store.h"

namespace drover {

// Opens a replica's snapshots and sealed layers for reading. It loads their maps without the store's lock, so
// a slow query holds up only maintenance.
class LayerReader {
 public:
  explicit LayerReader(LayerStore& store) : store_{store} {}

  // The next three pin their layers, which then hold still whatever the replica does.
  // The head can be read, as kHeadName, only by a caller that keeps writers away.
  Result<std::unique_ptr<Source>> open_snapshot(const std::string& snapshot, Backing backing);
  Result<std::unique_ptr<Source>> open_snapshot_by_id(const std::string& id, ChainSelection selection);
  // A base that is still arriving is not found.
  Result<std::shared_ptr<const Layer>> open_layer(const std::string& layer, OpenMode mode = OpenMode::kRead);

  // Null without a backing file. Its file is open only for reading.
  std::shared_ptr<const Layer> backing_layer();
  Result<std::unique_ptr<File>> open_backing_for_repair();

  // As changed_extents() gives them. With an empty `base`, where the snapshot holds data.
  Result<std::vector<Range>> snapshot_extents(const std::string& snapshot, const std::string& base,
                                              std::uint64_t from, std::size_t limit);
  // The sealed layers that have blocks without a checksum.
  Result<std::vector<std::string>> layers_lacking_sums();

  // For lazy clones and shallow volumes. Like a guest's reads, these hold up no purge.
  Result<void> read_snapshot(const std::string& id, std::span<const Range> ranges, MutableBytes into);
  // Up to `limit` extents that tile `range`, as far as the snapshot goes.
  Result<std::vector<Extent>> map_snapshot(const std::string& id, Backing backing, Range range,
                                           std::size_t limit);

 private:
  Result<ChainLocation> locate_chain(const std::string& layer) REQUIRES(store_.mutex);
  Result<LayerStore::View> load_view(MutexLock& lock, const std::string& layer) REQUIRES(store_.mutex);
  Result<std::unique_ptr<Source>> open_pinned(MutexLock& lock, const std::string& layer,
                                              ChainSelection selection) REQUIRES(store_.mutex);
  Result<void> with_cached_view(const std::string& id,
                                const std::function<Result<void>(const ViewCache::Entry&)>& use);

  LayerStore& store_;
  Mutex cache_fill_mutex_;  // So that many readers of one snapshot load it once.
};

}  // namespace drover
