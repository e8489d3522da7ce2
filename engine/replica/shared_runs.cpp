#include "engine/replica/shared_runs.h"

#include "engine/layer/chain_source.h"
#include "engine/replica/copy_plans.h"
#include "engine/replica/file_names.h"
#include "engine/replica/incoming_snapshot.h"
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

Result<std::unique_ptr<Source>> open_run(LayerStore& store, MutexLock& lock,
                                         const std::vector<std::string>& run) REQUIRES(store.mutex) {
  const std::uint64_t size = store.tree().layers.at(run.back()).size;
  std::uint64_t backing_size = store.directory().backing().view->size();
  std::vector<std::pair<std::string, LayerLocation>> located;
  located.reserve(run.size());
  for (const std::string& name : run)
    located.emplace_back(store.tree().layers.at(name).record.id, store.directory().locate(name));
  return store.load(lock, [&]() -> Result<std::unique_ptr<Source>> {
    ChainView view;
    std::uint64_t identity = 0;
    for (const auto& [id, location] : located) {
      Layer layer = TRY(load_layer(store.fs(), location));
      grow_layer(layer, size, std::exchange(backing_size, 0));
      identity = checksum64(bytes_of(id + encode_map_file(layer.map, layer.size)), identity);
      view = view.with_layer(layer);
    }
    return make_chain_source(std::make_shared<ChainView>(std::move(view)),
                             ChainSelection{.explicit_zeros = true}, std::to_string(identity));
  });
}

Result<void> await_unpinned(LayerStore& store, MutexLock& lock, const std::vector<std::string>& run,
                            const std::stop_token& stop) REQUIRES(store.mutex) NO_THREAD_SAFETY_ANALYSIS {
  while (true) {
    store.await_maintenance(lock);
    const std::uint64_t seen = store.changes().version();
    if (std::ranges::none_of(run, std::bind_front(&Pins::is_pinned, &store.pins()))) return {};
    lock.unlock();
    const bool has_changed = store.changes().wait(seen, stop);
    lock.lock();
    if (!has_changed) return cancelled();
  }
}

// Once our links are gone, the last directory to have a layer alters it. So nothing here may still read one.
Result<void> install_run(LayerStore& store, const std::vector<std::string>& run, const Catalog& before,
                         const std::stop_token& stop) {
  MutexLock lock{store.mutex};
  TRY(await_unpinned(store, lock, run, stop));
  TRY(store.check_changeable());
  const Catalog& now = store.tree();
  if (!is_unchanged(before, now, run)) return {};
  const std::vector<std::string> live = now.chain_to(now.volume.head_parent);
  TRY(store.check_can_open(live.size()));
  const SpareDescriptors spares{live.size() * kFilesPerLayer};
  TreeChange change{.volume = now.volume, .dropped = {run.begin(), run.end() - 1}};
  change.dropped.emplace_back(kMergedLayer);
  LayerPlan& merged = change.edit(now, run.back());
  merged.record.parent = now.layers.at(run.front()).record.parent;
  merged.record.level = 0;
  merged.files_of = kMergedLayer;

  store.views.clear_and_drain();
  const auto last = std::ranges::find(live, run.back());
  if (last == live.end()) return store.apply(change);
  // The guest moves to the copy first, under its temporary name, so that no pause has to load the chain.
  ChainLocation chain = store.directory().locate_chain(now.volume.head_parent);
  const auto end = chain.layers.begin() + (last - live.begin());
  *end = store.directory().locate(kMergedLayer);
  chain.layers.erase(end - (std::ssize(run) - 1), end);
  store.switch_view(TRY(load_chain(store.fs(), chain)));
  Result<void> applied = store.apply(change);
  TRY(store.reload_view());
  return applied;
}

// It needs no pins: this is part of a purge, and reclaiming keeps off the busy layers.
Result<void> copy_run(LayerStore& store, const std::vector<std::string>& run, const std::stop_token& stop,
                      const ProgressHandler& on_progress) {
  MutexLock lock{store.mutex};
  store.await_query(lock);
  TRY(store.check_changeable());
  const Catalog before = store.tree();
  if (next_run_to_copy(before) != run) return {};
  const bool is_flatten = is_to_be_flattened(before, before.layers.at(run.back()).record);
  if (is_flatten && !TRY(store.shares_any(run))) {
    TreeChange change{.volume = before.volume};
    for (const std::string& layer : run) change.edit(before, layer).record.level = 0;
    return store.apply(change);
  }
  TRY(store.check_can_open(run.size() + 2));

  const auto sink = make_incoming_sink(
      store.directory().fs(),
      {.path = store.directory().path_of(kMergedLayer),
       .max_size = before.volume.size,
       .on_open = [] {},
       .install = [&](std::uint64_t /*size*/) { return install_run(store, run, before, stop); },
       .disk_reserve = store.directory().disk_reserve()});
  for (const std::string& layer : run) store.busy.copied_ids.insert(before.layers.at(layer).record.id);
  const auto source = open_run(store, lock, run);
  lock.unlock();
  Result<void> copied =
      source ? copy_content(**source, *sink, stop, on_progress,
                            {.rate = is_flatten ? before.volume.flatten.rate : 0, .checkpoints = true})
             : source.error();
  lock.lock();
  store.busy.copied_ids.clear();
  store.changes().notify();
  return copied;
}

}  // namespace

Result<void> copy_shared_runs(LayerStore& store, const std::stop_token& stop,
                              const ProgressHandler& on_progress) {
  const std::uint64_t total = bytes_to_flatten(store.catalog());
  while (true) {
    const Catalog now = store.catalog();
    const std::vector<std::string> run = next_run_to_copy(now);
    if (run.empty()) return {};
    const std::uint64_t done = total - std::min(total, bytes_to_flatten(now));
    const auto on_copied = [&](Progress copied) { on_progress({done + copied.done, total}); };
    TRY(copy_run(store, run, stop, on_copied).while_doing("copy " + run.back()));
  }
}

}  // namespace drover
