#include "engine/replica/reclaim.h"

#include <utility>

#include "engine/layer/layer_merge.h"

namespace drover {
namespace {

// A step holds the store's lock throughout, so no layer can become pinned, shared or renamed during one. This
// lets those who wait for the lock have it.
constexpr Duration kPauseBetweenSteps = std::chrono::milliseconds{1};

}  // namespace

// Only what the head's own map covers is freed, and a flush may have left its blocks in the journal.
Result<void> Reclaim::checkpoint_if_needed() {
  MutexLock lock{store_.mutex};
  JournaledHead* const head = store_.chain().journaled_head();
  if (head == nullptr || !store_.state().serving || store_.prepared() != nullptr ||
      !head->has_logged_changes() || TRY(layers_to_reclaim()).empty())
    return {};
  lock.unlock();
  return store_.io.checkpoint();
}

Result<void> Reclaim::run(const std::function<bool()>& may_go_on) {
  if (may_go_on()) TRY(checkpoint_if_needed());
  for (bool is_first = true; may_go_on(); is_first = false) {
    MutexLock lock{store_.mutex};
    const Result<bool> has_more = step(lock, is_first);
    if (!has_more) hidden_.clear();  // Their maps may be ahead of the disk's.
    lock.unlock();
    if (!TRY(has_more)) break;
    TRY(sleep_until(monotonic_now() + kPauseBetweenSteps, {}));
  }
  return {};
}

// From the head down.
Result<std::vector<std::string>> Reclaim::layers_to_reclaim() {
  std::vector<std::string> layers;
  has_met_shared_layer_ = false;
  if (store_.chain().head_layer().is_empty()) return layers;
  const Catalog& catalog = store_.tree();
  for (std::string name = catalog.volume.head_parent; !name.empty();
       name = catalog.layers.at(name).record.parent) {
    const LayerRecord& record = catalog.layers.at(name).record;
    if (!record.removed || catalog.children_of(name).size() > 1 || name == catalog.base_layer()) break;
    // A mark that has outlasted its step means that the disk has failed, and waits for a restart.
    if (store_.busy.altered.contains(name) || store_.busy.copied_ids.contains(record.id) ||
        catalog.volume.merging.contains(name))
      break;
    if (store_.pins().is_pinned(name)) break;
    has_met_shared_layer_ = TRY(store_.directory().is_shared(name));
    if (has_met_shared_layer_) break;
    layers.push_back(name);
  }
  return layers;
}

// Only a call's first step takes up new flushes, so that the call ends beside a busy guest.
Result<bool> Reclaim::step(MutexLock& lock, bool is_first) {
  const bool has_layers =
      store_.state().serving && store_.prepared() == nullptr && !TRY(layers_to_reclaim()).empty();
  if (has_layers) store_.await_maintenance(lock);
  if (std::exchange(generation_of_hidden_, store_.generation()) != store_.generation()) hidden_.clear();
  // A snapshot that is prepared is about to pause the guest, who would then wait for the step.
  if (!store_.state().serving || store_.prepared() != nullptr) return false;
  const std::vector<std::string> layers = has_layers ? TRY(layers_to_reclaim()) : std::vector<std::string>{};
  std::erase_if(hidden_, [&layers](const auto& each) { return std::ranges::count(layers, each.first) == 0; });
  if (is_first) {
    const RangeMap<bool> flushed = store_.chain().head_layer().take_flushed(!layers.empty());
    for (const std::string& name : layers) {
      const auto [entry, is_new] = hidden_.try_emplace(name);
      RangeMap<bool>& unchecked = entry->second.unchecked;
      if (is_new) unchecked.assign({0, kMaxContentBytes}, true);
      flushed.for_each([&unchecked](Range range, bool /*flushed*/) { unchecked.assign(range, true); });
    }
  }
  const auto has_work = [](const auto& each) { return !each.second.unchecked.empty(); };
  const auto next = std::ranges::find_if(hidden_, has_work);
  if (next == hidden_.end()) return false;
  TRY(reclaim_from(next->first, next->second).while_doing("free what the head covers in " + next->first));
  return std::ranges::any_of(hidden_, has_work);
}

Result<void> Reclaim::reclaim_from(const std::string& name, HiddenLayer& hidden) {
  const SpareDescriptors spares;
  const auto keep_map = [&hidden](Layer layer) {
    hidden.layer = {.size = layer.size, .map = std::move(layer.map), .map_file_bytes = layer.map_file_bytes};
  };
  if (hidden.layer.map_file_bytes == 0) keep_map(TRY(store_.directory().open_layer(name)));
  const std::vector<Range> covered = hidden.take_covered(store_.chain().head_layer());
  if (covered.empty()) return {};
  // read_snapshot() takes no pin.
  const bool is_first_change = !std::exchange(hidden.has_no_readers, true);
  if (is_first_change) store_.views.clear_and_drain();

  const std::string path = store_.directory().path_of(name);
  hidden.layer.file = TRY(store_.directory().fs().open(path, OpenMode::kWrite));
  const auto layer = TRY(WritableLayer::open(store_.directory().fs(), path, std::exchange(hidden.layer, {})));
  if (is_first_change) TRY(layer->protect_stored_map());
  // The mark lets recovery cut off a torn record, and free what has left the map.
  VolumeRecord volume = store_.volume();
  volume.merging.insert(name);
  TRY(store_.directory().update(volume));
  store_.chain().note_reclaim();
  const auto publish = [](const std::function<Result<void>()>& change, std::uint64_t /*moved_end*/) {
    return change();
  };
  Result<void> pruned = prune_layer(
      *layer, covered, {publish, store_.directory().reserve(), *store_.directory().disk_reserve()});
  if (!pruned && pruned.error().code() != ErrorCode::kNoSpace) return pruned;
  TRY(layer->file().sync());
  volume.merging.erase(name);
  TRY(store_.directory().update(std::move(volume)));
  TRY(store_.directory().measure(name));
  store_.changes().notify();
  keep_map(std::move(*layer).release());
  return pruned;
}

}  // namespace drover
