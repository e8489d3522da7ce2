#pragma once

#include "engine/replica/layer_links.h"
#include "engine/replica/lazy_base.h"
#include "sparse/transfer/sink.h"

namespace drover {

struct RebuildPlan {
  std::uint64_t size = 0;
  BackingRecord backing;
  // Puts the replica's new identity into its record.
  std::function<void(VolumeRecord&)> identify;
};

// A replica as the target of a rebuild. The calls come in this order.
class RebuildIntake {
 public:
  explicit RebuildIntake(LayerStore& store) : store_{store} {}

  // Marks the replica incomplete. It then takes writes of whole blocks, on an empty head, and serves no
  // reads.
  Result<void> begin(const RebuildPlan& plan, const std::stop_token& stop);
  // Gives it the snapshots of `wanted`, still to be patched, with what it has written since on `anchor`.
  // Its own base is emptied, unless it is `kept_base`.
  Result<void> take_tree(const Tree& wanted, const std::string& anchor, const std::stop_token& stop,
                         const std::string& kept_base = "");
  // Makes one of its layers the base.
  Result<void> take_base(const NewBase& base);
  // Takes the lender's files for the layers that have their ids. They must still be compared.
  Result<void> borrow_layers(const Linker& link);
  // Empties a layer that others rely on, so that it may be patched.
  Result<void> unshare_layer(const std::string& layer);
  // For one whose map is damaged.
  Result<void> empty_layer(const std::string& layer);
  Result<std::unique_ptr<Sink>> patch_layer(const std::string& layer, std::span<const Range> ranges);
  // Loads the chain, which finish() would otherwise have to do while the guest is paused.
  Result<void> preload_view();
  Result<void> finish();

  // Fails if a patch has met a failed sync.
  Result<void> check_sound();

 private:
  Result<void> check_rebuilding() REQUIRES(store_.mutex);
  Result<void> end_last_patch() REQUIRES(store_.mutex);
  Result<void> give_empty_files(const std::string& layer) REQUIRES(store_.mutex);
  Result<bool> is_relied_on(const std::string& layer) REQUIRES(store_.mutex);
  std::vector<std::string> own_layers() REQUIRES(store_.mutex);
  Result<void> apply_base_change(const TreeChange& change) REQUIRES(store_.mutex);
  Result<void> drop_base_unless_kept(const Tree& wanted, const std::string& kept_base);
  Result<void> fold_unwanted(const Tree& wanted, const std::stop_token& stop);

  LayerStore& store_;
  std::string anchor_ GUARDED_BY(store_.mutex);
  std::shared_ptr<WritableLayer> last_patch_ GUARDED_BY(store_.mutex);
  LayerStore::View preloaded_ GUARDED_BY(store_.mutex);
  std::uint64_t preloaded_generation_ GUARDED_BY(store_.mutex) = 0;
};

}  // namespace drover
