#include "engine/replica/purge_step.h"

#include "engine/layer/layer_scan.h"
#include "sparse/base/log.h"

namespace drover {

Result<PurgeStepRunner::Outcome> PurgeStepRunner::run(const ProgressHandler& on_progress) {
  const SpareDescriptors spares;  // A purge is what frees descriptors.
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  TRY(store_.check_changeable(true));
  const Catalog& catalog = store_.tree();
  // The tree may have changed since the step was planned.
  const std::vector<std::string> children =
      step_.child.empty() ? std::vector<std::string>{} : std::vector{step_.child};
  const auto found = catalog.layers.find(step_.layer);
  if (found == catalog.layers.end() || !(found->second.record.removed || store_.state().is_rebuilding) ||
      catalog.children_of(step_.layer) != children)
    return Outcome::kDone;
  if (step_.kind == PurgeStep::Kind::kDelete) return delete_layer();
  for (const std::string& layer : altered_by(step_)) {
    if (layer == catalog.base_layer() || TRY(store_.directory().is_shared(layer))) return Outcome::kDone;
    if (store_.pins().is_pinned(layer)) return Outcome::kPinned;
  }

  store_.busy.altered = {step_.layer, step_.child};
  store_.advance_generation();
  lock.unlock();
  const Result<void> outcome = step_.kind == PurgeStep::Kind::kPrune ? prune() : merge(on_progress);
  lock.lock();
  store_.busy.altered.clear();
  store_.advance_generation();
  if (has_met_pin_ && store_.check_changeable(true)) return Outcome::kPinned;
  TRY(outcome);
  return Outcome::kDone;
}

// Readers keep their open files, and other directories their links.
Result<PurgeStepRunner::Outcome> PurgeStepRunner::delete_layer() {
  if (step_.layer == store_.tree().base_layer()) return Outcome::kDone;
  // The last directory to have a layer alters it, whoever still reads it here.
  if (TRY(store_.directory().is_shared(step_.layer))) {
    if (store_.pins().is_pinned(step_.layer)) return Outcome::kPinned;
    store_.views.clear_and_drain();
  }
  TreeChange change{.volume = store_.volume(), .dropped = {step_.layer}};
  change.volume.merging.erase(step_.layer);
  TRY(store_.apply(change));
  return Outcome::kDone;
}

Result<void> PurgeStepRunner::check_layers_writable() const {
  TRY(lower_->check_writable());
  return upper_ ? upper_->check_writable() : Result<void>{};
}

// Opens the layers for writing, with the mark that lets recovery mend their maps.
Result<void> PurgeStepRunner::while_altering(const PurgeStep& part,
                                             const std::function<Result<void>(MergeContext)>& alter) {
  const std::vector<std::string> layers = altered_by(part);
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  ReplicaDirectory& directory = store_.directory();
  lower_ = TRY(directory.open_writable(part.layer));
  if (layers.size() > 1) upper_ = TRY(directory.open_writable(part.child));
  lock.unlock();
  TRY(lower_->protect_stored_map());
  if (upper_) TRY(upper_->protect_stored_map());
  TRY(store_.amend([&layers](VolumeRecord& volume) { volume.merging.insert(layers.begin(), layers.end()); }));

  Result<void> outcome = alter({nullptr, directory.reserve(), *directory.disk_reserve(), stop_});
  TRY(check_layers_writable());
  lower_.reset();
  upper_.reset();

  lock.lock();
  VolumeRecord volume = store_.volume();
  for (const std::string& layer : layers) {
    volume.merging.erase(layer);
    if (store_.tree().layers.contains(layer)) log_if_failed(directory.measure(layer));
  }
  log_if_failed(directory.update(std::move(volume)));
  return outcome;
}

Result<void> PurgeStepRunner::publish(const PurgeStep& part, const std::function<Result<void>()>& change,
                                      const ViewChange& follow) {
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  for (const std::string& layer : altered_by(part)) {
    // A clone may have linked it since the step began. The next look passes over the step then.
    has_met_pin_ = store_.pins().is_pinned(layer) || TRY(store_.directory().is_shared(layer));
    if (has_met_pin_) return fail(ErrorCode::kRefused, "the layer is being read");
  }
  store_.views.clear_and_drain();
  const std::vector<std::string> chain = store_.tree().chain_to(store_.volume().head_parent);
  const auto lower = static_cast<std::size_t>(std::ranges::find(chain, part.layer) - chain.begin());
  // What a prune takes away is hidden already, so only reads that are under way can still want it.
  const bool moves_blocks = follow && !store_.state().is_rebuilding;

  Result<void> changed = change();
  const auto below = [&]() REQUIRES(store_.mutex) -> Result<LayerStore::View> {
    if (!moves_blocks || lower == chain.size()) return store_.chain().below();
    // Only the maps know how far it came. Reading them at every step would cost the square of the extents.
    if (!changed) return store_.directory().view_at(store_.volume().head_parent);
    return std::make_shared<const ChainView>(TRY(follow(*store_.chain().below(), lower)));
  }();
  if (!below) changed = below.error();
  // The live chain and the durable maps may disagree on where a block is.
  if (!changed && moves_blocks && !(below && check_layers_writable()))
    changed = store_.fail_for_good(changed.error().while_doing("a merge failed midway"));
  store_.switch_view(below ? *below : store_.chain().below());
  return changed;
}

std::vector<std::string> PurgeStepRunner::covering_layers() const {
  std::vector<std::string> layers{step_.child};
  while (cover_ == Cover::kDescendants && store_.tree().layers.at(layers.back()).record.removed) {
    const std::vector<std::string> children = store_.tree().children_of(layers.back());
    if (children.size() != 1) break;
    layers.push_back(children.front());
  }
  return layers;
}

Result<void> PurgeStepRunner::prune() {
  MutexLock lock{store_.mutex};
  store_.await_query(lock);
  if (store_.tree().children_of(step_.layer) != std::vector{step_.child}) return {};
  std::vector<std::string> covering = covering_layers();
  const bool is_under_head = std::erase(covering, store_.volume().head) > 0;
  const LayerLocation lower = store_.directory().locate(step_.layer);
  std::vector<LayerLocation> uppers;
  uppers.reserve(covering.size());
  for (const std::string& layer : covering) uppers.push_back(store_.directory().locate(layer));
  const std::shared_ptr<LiveChain> chain = store_.state().chain;
  const std::vector<Range> hidden = TRY(store_.load(lock, [&]() -> Result<std::vector<Range>> {
    // A head counts with what it held before a checkpoint.
    BlockMap cover = is_under_head ? chain->head_layer().copy().map : BlockMap{};
    for (const LayerLocation& upper : uppers) {
      BlockMap map = TRY(load_layer(store_.fs(), upper)).map;
      if (cover.empty()) std::swap(cover, map);
      map.for_each([&cover](Range range, BlockState state) { cover.assign(range, state); });
    }
    return hidden_ranges(TRY(load_layer(store_.fs(), lower)).map, cover);
  }));
  lock.unlock();
  if (hidden.empty()) return {};
  if (is_under_head) TRY(store_.io.checkpoint());
  const PurgeStep part{PurgeStep::Kind::kPrune, step_.layer, step_.child};
  return while_altering(part, [&](MergeContext context) {
    context.publish = [&](const std::function<Result<void>()>& change, std::uint64_t /*moved_end*/) {
      return publish(part, change);
    };
    return prune_layer(*lower_, hidden, context);
  });
}

Result<void> PurgeStepRunner::grow_to_child() {
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  const std::uint64_t size = store_.tree().layers.at(step_.child).size;
  if (store_.tree().layers.at(step_.layer).size >= size) return {};
  TreeChange growth{.volume = store_.volume()};
  growth.edit(store_.tree(), step_.layer).size = size;
  return store_.apply(growth);
}

Result<void> PurgeStepRunner::merge(const ProgressHandler& on_progress) {
  TRY(grow_to_child());
  TRY(prune());
  return while_altering(step_, [&](MergeContext context) -> Result<void> {
    if (lower_->size() != upper_->size()) return fail(ErrorCode::kCorrupt, "it is larger than its child");
    const bool keeps_lower = data_bytes_in(lower_->copy().map) > data_bytes_in(upper_->copy().map);
    context.publish = [&](const std::function<Result<void>()>& change, std::uint64_t moved_end) {
      return publish(step_, change, [&](const ChainView& view, std::size_t at) -> Result<ChainView> {
        return keeps_lower ? view.with_blocks_moved(at + 1, at, moved_end)
                           : view.with_blocks_moved(at, at + 1, moved_end);
      });
    };
    TRY(move_extents(keeps_lower ? *upper_ : *lower_, keeps_lower ? *lower_ : *upper_, context, on_progress));

    const auto join = [&]() REQUIRES(store_.mutex) {
      const Catalog& catalog = store_.tree();
      TreeChange change{.volume = catalog.volume, .dropped = {step_.layer}};
      change.set_parent(catalog, step_.child, catalog.layers.at(step_.layer).record.parent);
      if (keeps_lower) change.layers.at(step_.child).files_of = step_.layer;
      return store_.apply(change);
    };
    return publish(step_, join,
                   [&](const ChainView& view, std::size_t at) REQUIRES(store_.mutex) -> Result<ChainView> {
                     return view.with_layers_merged(at, TRY(store_.directory().open_layer(step_.child)));
                   });
  });
}

}  // namespace drover
