// Giving back the space of blocks that only a removed layer has, and that the head has covered.
//
// A step holds change_mutex_ throughout, so no layer can become pinned, shared or renamed during one.
#include <algorithm>
#include <thread>

#include "engine/replica/replica.h"

namespace drover {
namespace {

// Lets those who wait for the lock have it.
constexpr Duration kPauseBetweenSteps = std::chrono::milliseconds{1};

}  // namespace

Result<void> Replica::reclaim(const std::function<bool()>& may_go_on) {
  for (bool is_first = true; may_go_on(); is_first = false) {
    MutexLock changing{change_mutex_};
    const Result<bool> has_more = reclaim_step(is_first);
    if (!has_more) hidden_.clear();  // Their maps may be ahead of the disk's.
    changing.unlock();
    if (!TRY(has_more)) break;
    TRY(sleep_until(monotonic_now() + kPauseBetweenSteps, {}));
  }
  return {};
}

// From the head down.
Result<std::vector<std::string>> Replica::layers_to_reclaim() {
  std::vector<std::string> layers;
  if (chain_->head().is_empty()) return layers;
  const Catalog& catalog = directory_.catalog();
  for (std::string name = catalog.volume.head_parent; !name.empty();
       name = catalog.layers.at(name).record.parent) {
    const LayerRecord& record = catalog.layers.at(name).record;
    if (!record.removed || catalog.children_of(name).size() > 1 || name == catalog.base_layer()) break;
    // A mark that has outlasted its step means that the disk has failed, and waits for a restart.
    if (being_purged_.contains(name) || being_copied_.contains(record.id) ||
        catalog.volume.merging.contains(name))
      break;
    if (pins_.is_pinned(name) || TRY(directory_.is_shared(name))) break;
    layers.push_back(name);
  }
  return layers;
}

// Only a call's first step takes up new flushes, so that the call ends beside a busy guest.
Result<bool> Replica::reclaim_step(bool is_first) {
  // A snapshot that is prepared is about to pause the guest, who would then wait for the step.
  if (!serving_ || prepared_) return false;
  const std::vector<std::string> layers = TRY(layers_to_reclaim());
  std::erase_if(hidden_, [&layers](const auto& each) { return std::ranges::count(layers, each.first) == 0; });
  if (is_first) {
    const RangeMap<bool> flushed = chain_->head().take_flushed(!layers.empty());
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

Result<void> Replica::reclaim_from(const std::string& name, HiddenLayer& hidden) {
  const SpareDescriptors spares;
  const auto keep_map = [&hidden](Layer layer) {
    hidden.layer = {.size = layer.size, .map = std::move(layer.map), .map_file_bytes = layer.map_file_bytes};
  };
  if (hidden.layer.map_file_bytes == 0) keep_map(TRY(directory_.open_layer(name)));
  const std::vector<Range> covered = hidden.take_covered(chain_->head());
  if (covered.empty()) return {};
  // read_snapshot() takes no pin.
  if (!std::exchange(hidden.has_no_readers, true)) {
    const IoGate::Pause drained{io_gate_};
  }

  const std::string path = directory_.path_of(name);
  hidden.layer.file = TRY(directory_.fs().open(path, OpenMode::kWrite));
  const auto layer = TRY(WritableLayer::open(directory_.fs(), path, std::exchange(hidden.layer, {})));
  // The mark lets recovery cut off a torn record, and free what has left the map.
  VolumeRecord volume = directory_.volume();
  volume.merging.insert(name);
  TRY(directory_.update(volume));
  chain_->note_reclaim();
  const auto publish = [](const std::function<Result<void>()>& change, std::uint64_t /*moved_end*/) {
    return change();
  };
  Result<void> pruned =
      prune_layer(*layer, covered, {publish, directory_.reserve(), *directory_.disk_reserve()});
  if (!pruned && pruned.error().code() != ErrorCode::kNoSpace) return pruned;
  TRY(layer->file().sync());
  volume.merging.erase(name);
  TRY(directory_.update(std::move(volume)));
  TRY(directory_.measure(name));
  keep_map(std::move(*layer).release());
  return pruned;
}

}  // namespace drover
