// Replacing a run of shared layers with one private copy, while the replica serves.
#include "engine/replica/copy_plans.h"
#include "engine/replica/incoming_snapshot.h"
#include "engine/replica/replica.h"
#include "sparse/base/hash.h"
#include "sparse/transfer/local_copy.h"

namespace drover {
namespace {

std::uint64_t bytes_to_flatten(const Catalog& catalog) {
  std::uint64_t bytes = 0;
  for (const auto& [name, entry] : catalog.layers)
    bytes += is_to_be_flattened(catalog, entry.record) ? entry.allocated_bytes : 0;
  return bytes;
}

// A new snapshot may have taken the name of a removed one.
bool is_unchanged(const Catalog& before, const Catalog& now, const std::vector<std::string>& run) {
  return std::ranges::all_of(run, [&](const std::string& layer) {
    return now.layers.contains(layer) && now.layers.at(layer).record.id == before.layers.at(layer).record.id;
  });
}

}  // namespace

Result<void> Replica::copy_runs(const std::stop_token& stop, const PurgeObserver& observer) {
  const std::uint64_t total = bytes_to_flatten(catalog());
  while (true) {
    const Catalog now = catalog();
    const std::vector<std::string> run = next_run_to_copy(now);
    if (run.empty()) return {};
    const std::uint64_t done = total - std::min(total, bytes_to_flatten(now));
    const auto on_progress = [&](Progress copied) { observer.on_flatten({done + copied.done, total}); };
    TRY(copy_run(run, stop, on_progress).while_doing("copy " + run.back()));
  }
}

Result<std::unique_ptr<Source>> Replica::open_run(const std::vector<std::string>& run) const {
  ChainView view;
  std::uint64_t identity = 0;
  for (const std::string& name : run) {
    Layer layer = TRY(directory_.open_layer(name));
    grow_layer(layer, directory_.catalog().layers.at(run.back()).size,
               name == run.front() ? directory_.backing().view->size() : 0);
    identity = checksum64(
        bytes_of(directory_.catalog().layers.at(name).record.id + encode_map_file(layer.map, layer.size)),
        identity);
    view = view.with_layer(layer);
  }
  return make_chain_source(std::make_shared<ChainView>(std::move(view)),
                           ChainSelection{.explicit_zeros = true, .guests = guests_},
                           std::to_string(identity));
}

// It needs no pins: this is part of a purge, and reclaim() keeps off being_copied_.
Result<void> Replica::copy_run(const std::vector<std::string>& run, const std::stop_token& stop,
                               const ProgressHandler& on_progress) {
  MutexLock changing{change_mutex_};
  TRY(check_changeable());
  const Catalog before = directory_.catalog();
  if (next_run_to_copy(before) != run) return {};
  const bool is_flatten = is_to_be_flattened(before, before.layers.at(run.back()).record);
  if (is_flatten && !TRY(shares_any(run))) {
    TreeChange change{.volume = before.volume};
    for (const std::string& layer : run) change.edit(before, layer).record.level = 0;
    return apply(change);
  }
  TRY(check_can_open(run.size() + 2));
  const auto source = TRY(open_run(run));
  const auto sink = make_incoming_sink(
      directory_.fs(), {.path = directory_.path_of(kMergedLayer),
                        .max_size = before.volume.size,
                        .on_open = [] {},
                        .install = [&](std::uint64_t /*size*/) { return install_run(run, before, stop); },
                        .disk_reserve = directory_.disk_reserve()});
  for (const std::string& layer : run) being_copied_.insert(before.layers.at(layer).record.id);
  changing.unlock();
  Result<void> copied =
      copy_content(*source, *sink, stop, on_progress,
                   {.rate = is_flatten ? before.volume.flatten.rate : 0, .checkpoints = true});
  changing.lock();
  being_copied_.clear();
  return copied;
}

// Once our links are gone, the last directory to have a layer alters it. So nothing here may still read one.
Result<void> Replica::install_run(const std::vector<std::string>& run, const Catalog& before,
                                  const std::stop_token& stop) {
  MutexLock changing{change_mutex_};
  while (std::ranges::any_of(run, [this](const std::string& layer) { return pins_.is_pinned(layer); })) {
    changing.unlock();
    TRY(sleep_until(monotonic_now() + kPinCheckInterval, stop));
    changing.lock();
  }
  TRY(check_changeable());
  const Catalog& now = directory_.catalog();
  if (!is_unchanged(before, now, run)) return {};
  const std::size_t depth = now.chain_to(now.volume.head_parent).size();
  TRY(check_can_open(depth));
  const SpareDescriptors spares{depth * kFilesPerLayer};
  TreeChange change{.volume = now.volume, .dropped = {run.begin(), run.end() - 1}};
  change.dropped.emplace_back(kMergedLayer);
  LayerPlan& merged = change.edit(now, run.back());
  merged.record.parent = now.layers.at(run.front()).record.parent;
  merged.record.level = 0;
  merged.files_of = kMergedLayer;
  const IoGate::Pause paused{io_gate_};
  return reopen_below(apply(change));
}

}  // namespace drover
