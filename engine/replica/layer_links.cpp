#include "engine/replica/layer_links.h"

#include <utility>

#include "engine/layer/layer_patch.h"
#include "engine/replica/file_names.h"
#include "engine/replica/lazy_base.h"
#include "engine/replica/link_folder.h"
#include "sparse/base/hash.h"

namespace drover {
namespace {

// The same on each replica of a clone, so that a rebuild finds it.
std::string name_in_clone(const LayerRecord& record, std::size_t index) {
  if (check_name("layer", record.id)) return snapshot_layer_name("linked-" + record.id);
  return snapshot_layer_name(fmt::format("linked-{}", index));
}

}  // namespace

// No step of a purge is being published meanwhile, and each later one sees the links.
Result<LinkedLayers> LayerLinks::lend_layers(const WantedLayers& wanted, const std::string& folder) {
  const MutexLock lock{store_.mutex};
  TRY(store_.check_changeable());
  const Catalog& catalog = store_.tree();
  const std::string base = catalog.base_layer();
  std::vector<std::string> lent;
  if (!wanted.snapshot.empty()) lent = catalog.chain_to(TRY(catalog.find_snapshot_by_id(wanted.snapshot)));
  for (const auto& [name, entry] : catalog.layers) {
    const bool is_wanted = wanted.layers.contains(entry.record.id) ||
                           (entry.record.level > 0 && wanted.layers_if_linked.contains(entry.record.id));
    if (is_wanted && wanted.snapshot.empty() && name != base && snapshot_of_layer(name)) lent.push_back(name);
  }
  LinkedLayers linked;
  for (const std::string& layer : lent) {
    const std::vector<std::string> files{store_.directory().path_of(layer),
                                         store_.directory().path_of(map_path_of(layer)),
                                         store_.directory().path_of(sums_path_of(layer))};
    TRY(link_into_folder(store_.directory().fs(), files, folder, linked.layers.size()));
    linked.layers.push_back(catalog.layers.at(layer));
    if (layer != base) continue;
    linked.base = catalog.volume.base;
    linked.sources = catalog.volume.flatten.sources;
    linked.arrived = store_.state().base->spans(true, kMaxPatchRanges);
    TRY(store_.state().base->flush());
  }
  store_.changes().notify();  // Its shared layers are part of the volume's report.
  return linked;
}

Result<void> LayerLinks::link_clone(const NewSnapshot& snapshot, FlattenOrder order, const Linker& link) {
  MutexLock lock{store_.mutex};
  TRY(check_is_new(store_, snapshot, 0));
  const auto folder = TRY(LinkFolder::make(store_.directory().fs(), store_.directory().path()));
  lock.unlock();
  const LinkedLayers linked = TRY(link(folder->path()));
  if (linked.layers.empty()) return fail(ErrorCode::kCorrupt, "the source has linked no layer");

  lock.lock();
  const IoGate::Pause paused{store_.io.gate};
  const std::size_t top = linked.layers.size() - 1;
  TRY(check_is_new(store_, snapshot, linked.layers[top].size));
  TRY(store_.check_can_open(linked.layers.size(), Headroom::kFull));
  const SpareDescriptors spares{linked.layers.size() * kFilesPerLayer};
  std::map<std::string, LayerPlan> ancestors;
  std::string parent;
  for (std::size_t index = 0; index < top; ++index) {
    const LayerRecord& theirs = linked.layers[index].record;
    const std::string name = name_in_clone(theirs, index);
    ancestors[name] = {{.parent = std::exchange(parent, name),
                        .removed = true,
                        .user_created = !theirs.removed,
                        .created = theirs.created,
                        .id = theirs.id,
                        .source = theirs.source,
                        .level = theirs.level + 1,
                        .origin_id = theirs.origin_id},
                       linked.layers[index].size,
                       folder->layer_name(index)};
  }
  TreeChange change =
      TRY(plan_first_snapshot(store_, snapshot, folder->layer_name(top), linked.layers[top].size, parent));
  change.layers.at(change.volume.head_parent).record.level = linked.layers[top].record.level + 1;
  change.layers.merge(ancestors);
  if (!ancestors.empty())
    return fail(ErrorCode::kRefused, "the snapshot has the name of one of its own ancestors");
  if (!linked.base.layer_id.empty()) {
    order.sources = linked.sources;
    change.volume.flatten = std::move(order);
    TRY(put_base(store_, change, linked.base, linked.layers.front().size, linked.arrived));
  }
  return store_.apply_and_reopen(change);
}

Result<SharedLayers> LayerLinks::shared_layers() {
  const SpareDescriptors spares;  // Or the volume's report would fail.
  const MutexLock lock{store_.mutex};
  const Catalog& catalog = store_.tree();
  SharedLayers shared;
  std::map<std::string, std::string> names;
  for (const auto& [layer, entry] : catalog.layers) {
    if (layer == catalog.volume.head) continue;
    const FileInfo info =
        TRY(TRY(store_.directory().fs().open(store_.directory().path_of(layer), OpenMode::kRead))->info());
    if (info.links == 1) continue;
    shared.all.push_back(names[layer] =
                             fmt::format("{:016x}", checksum64(bytes_of(entry.record.id), info.inode)));
  }
  if (names.empty()) return shared;
  for (const PurgeStep& step : purge_steps(catalog)) {
    for (const std::string& layer : altered_by(step)) {
      if (auto name = names.extract(layer)) shared.holding_up_purge.push_back(std::move(name.mapped()));
    }
  }
  return shared;
}

}  // namespace drover
