#pragma once

#include "engine/replica/layer_store.h"

namespace drover {

struct PurgeObserver {
  ProgressHandler on_progress = ignore_progress;
  // Gets the layer that the purge is waiting for, and an empty name when it goes on.
  std::function<void(const std::string&)> on_wait = [](const std::string& /*layer*/) {};

  // Ends the purge between two steps, so that no merge is left half done.
  std::stop_token wind_up;
  // Of the copying of shared layers.
  ProgressHandler on_flatten = ignore_progress;
};

// Deletes removed snapshots or merges them into their children, and waits for those that are pinned. Then it
// copies the shared layers that are to be flattened, or that lie too deep. Only one may run at a time. One
// that is stopped leaves VolumeRecord::purging set.
Result<void> purge_replica(LayerStore& store, const std::stop_token& stop,
                           const PurgeObserver& observer = {});

}  // namespace drover
