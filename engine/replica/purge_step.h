#pragma once

#include "engine/layer/layer_merge.h"
#include "engine/replica/layer_store.h"

namespace drover {

// One step of a purge or of a rebuild's catch-up: it deletes a layer, prunes it, or merges it with its child,
// while the replica serves.
class PurgeStepRunner {
 public:
  enum class Outcome : std::uint8_t { kDone, kPinned };

  // What may hide the blocks that a prune frees. The second goes on through removed layers, up to one that is
  // kept.
  enum class Cover : std::uint8_t { kChild, kDescendants };

  PurgeStepRunner(LayerStore& store, PurgeStep step, std::stop_token stop, Cover cover = Cover::kChild)
      : store_{store}, step_{std::move(step)}, stop_{std::move(stop)}, cover_{cover} {}

  // A step that no longer fits the tree counts as done.
  Result<Outcome> run(const ProgressHandler& on_progress);

 private:
  // Makes the live view that goes with a change. It gets the old one, and the layer's place in it.
  using ViewChange = std::function<Result<ChainView>(const ChainView& view, std::size_t lower)>;

  Result<Outcome> delete_layer() REQUIRES(store_.mutex);
  std::vector<std::string> covering_layers() const REQUIRES(store_.mutex);
  Result<void> prune();
  Result<void> grow_to_child();
  Result<void> merge(const ProgressHandler& on_progress);
  Result<void> while_altering(const PurgeStep& part, const std::function<Result<void>(MergeContext)>& alter);
  Result<void> publish(const PurgeStep& part, const std::function<Result<void>()>& change,
                       const ViewChange& follow = nullptr);
  Result<void> check_layers_writable() const;

  LayerStore& store_;
  const PurgeStep step_;
  const std::stop_token stop_;
  const Cover cover_;
  // Open while they are altered.
  std::unique_ptr<WritableLayer> lower_;
  std::unique_ptr<WritableLayer> upper_;
  bool has_met_pin_ = false;
};

}  // namespace drover
