#pragma once

#include "engine/replica/seal.h"

namespace drover {

// Takes, reverts to and removes a replica's snapshots.
class Snapshots {
 public:
  explicit Snapshots(LayerStore& store) : store_{store} {}

  // Does, while I/O goes on, all that is slow or likely to fail. A later call replaces it.
  Result<void> prepare(const NewSnapshot& snapshot);
  // Its time does not depend on the number of extents.
  Result<void> commit(const std::string& id);
  void abort();
  Result<void> take(const NewSnapshot& snapshot);
  // Drops the head for an empty one on `snapshot`. Later snapshots stay, as a branch.
  Result<void> revert(const std::string& snapshot);
  // Only marks it. Succeeds if it is gone already.
  Result<void> remove(const std::string& snapshot);
  // Fails with kCorrupt if another is recorded.
  Result<void> record_digest(const std::string& snapshot, const std::string& id, const std::string& digest);

 private:
  void flatten_live_view();
  Result<LayerStore::View> view_with_sealed_head(const std::string& layer) REQUIRES(store_.mutex);

  LayerStore& store_;
};

}  // namespace drover
