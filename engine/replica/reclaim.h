#pragma once

#include "engine/layer/hidden_layer.h"
#include "engine/replica/layer_store.h"

namespace drover {

// Frees the blocks that the head has covered and flushed in the removed layers directly beneath it, down to
// the first that is shared, pinned, arriving or being purged. It must not run on a rebuild's source.
class Reclaim {
 public:
  explicit Reclaim(LayerStore& store) : store_{store} {}

  // It asks `may_go_on` before each of its short steps, and a later call takes up the rest.
  Result<void> run(const std::function<bool()>& may_go_on = [] { return true; });
  // Whether the last step stopped at a shared layer. Nothing signals when another directory lets go of one.
  bool has_met_shared_layer() const { return has_met_shared_layer_; }

 private:
  Result<std::vector<std::string>> layers_to_reclaim() REQUIRES(store_.mutex);
  Result<void> checkpoint_if_needed();
  Result<bool> step(MutexLock& lock, bool is_first) REQUIRES(store_.mutex);
  Result<void> reclaim_from(const std::string& name, HiddenLayer& hidden) REQUIRES(store_.mutex);

  LayerStore& store_;
  std::atomic<bool> has_met_shared_layer_ = false;
  std::map<std::string, HiddenLayer> hidden_ GUARDED_BY(store_.mutex);
  std::uint64_t generation_of_hidden_ GUARDED_BY(store_.mutex) = 0;
};

}  // namespace drover
