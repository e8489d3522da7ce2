#pragma once

#include "engine/replica/layer_store.h"

namespace drover {

// The controller chooses all of it, so that every replica records the same.
struct NewSnapshot {
  std::string name;
  std::string id;
  std::string created;
  Labels labels;
  std::string source;
  // How many snapshots that are not removed the volume may have.
  std::uint64_t limit = kDefaultSnapshotLimit;
  // Drover's own. It is removed from the start, and no limit or full disk stands in its way.
  bool hidden = false;
  std::string origin_id;  // For a clone.
};

// What taking a snapshot and landing a clone have in common: both seal a layer, and put an empty head on it.

Result<void> check_new_snapshot(LayerStore& store, const NewSnapshot& snapshot) REQUIRES(store.mutex);
// A removed snapshot may stay for long, beneath the head or at a fork, but it does not keep its name. This is
// maintenance if there is one of that name.
Result<void> free_snapshot_name(LayerStore& store, const NewSnapshot& snapshot) REQUIRES(store.mutex);
// Makes the files of `from` a snapshot on `parent`, with an empty head on top.
Result<TreeChange> plan_seal(LayerStore& store, const NewSnapshot& snapshot, const std::string& from,
                             std::uint64_t size, const std::string& parent) REQUIRES(store.mutex);

// For clones.
Result<void> check_fits(std::uint64_t snapshot_size, std::uint64_t volume_size);
// Whether the replica is empty, and can take a snapshot of that size.
Result<void> check_is_new(LayerStore& store, const NewSnapshot& snapshot, std::uint64_t size)
    REQUIRES(store.mutex);
Result<TreeChange> plan_first_snapshot(LayerStore& store, const NewSnapshot& snapshot,
                                       const std::string& from, std::uint64_t size, const std::string& parent)
    REQUIRES(store.mutex);

}  // namespace drover
