// Sharing sealed layers with other replicas on the same filesystem, by hard links.
#include "engine/layer/layer_patch.h"
#include "engine/replica/replica.h"
#include "sparse/base/hash.h"

namespace drover {
namespace {

// The same on each replica of a clone, so that a rebuild finds it.
std::string name_in_clone(const LayerRecord& record, std::size_t index) {
  if (check_name("layer", record.id)) return snapshot_layer_name("linked-" + record.id);
  return snapshot_layer_name(fmt::format("linked-{}", index));
}

}  // namespace

Result<bool> Replica::shares_any(const std::vector<std::string>& layers) const {
  for (const std::string& layer : layers) {
    if (layer != directory_.volume().head && TRY(directory_.is_shared(layer))) return true;
  }
  return false;
}

// No step of a purge is being published meanwhile, and each later one sees the links.
Result<LinkedLayers> Replica::lend_layers(const std::string& snapshot_id,
                                          const std::set<std::string>& layer_ids, const std::string& folder) {
  const MutexLock changing{change_mutex_};
  TRY(check_changeable());
  const Catalog& catalog = directory_.catalog();
  const std::string base = catalog.base_layer();
  std::vector<std::string> lent;
  if (!snapshot_id.empty()) lent = catalog.chain_to(TRY(catalog.find_snapshot_by_id(snapshot_id)));
  for (const auto& [name, entry] : catalog.layers) {
    if (snapshot_id.empty() && name != base && snapshot_of_layer(name) && layer_ids.contains(entry.record.id))
      lent.push_back(name);
  }
  LinkedLayers linked;
  for (const std::string& layer : lent) {
    const std::vector<std::string> files{directory_.path_of(layer), directory_.path_of(map_path_of(layer)),
                                         directory_.path_of(sums_path_of(layer))};
    TRY(link_into_folder(directory_.fs(), files, folder, linked.layers.size()));
    linked.layers.push_back(catalog.layers.at(layer));
    if (layer != base) continue;
    linked.base = catalog.volume.base;
    linked.sources = catalog.volume.flatten.sources;
    linked.arrived = base_->spans(true, kMaxPatchRanges);
    TRY(base_->flush());
  }
  return linked;
}

Result<void> Replica::link_clone(const NewSnapshot& snapshot, FlattenOrder order, const Linker& link) {
  MutexLock changing{change_mutex_};
  TRY(check_is_new(snapshot, 0));
  const auto folder = TRY(LinkFolder::make(directory_.fs(), directory_.path()));
  changing.unlock();
  const LinkedLayers linked = TRY(link(folder->path()));
  if (linked.layers.empty()) return fail(ErrorCode::kCorrupt, "the source has linked no layer");

  changing.lock();
  const IoGate::Pause paused{io_gate_};
  const std::size_t top = linked.layers.size() - 1;
  TRY(check_is_new(snapshot, linked.layers[top].size));
  TRY(check_can_open(linked.layers.size(), Headroom::kFull));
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
                        .level = theirs.level + 1},
                       linked.layers[index].size,
                       folder->layer_name(index)};
  }
  TreeChange change =
      TRY(plan_first_snapshot(snapshot, folder->layer_name(top), linked.layers[top].size, parent));
  change.layers.at(change.volume.head_parent).record.level = linked.layers[top].record.level + 1;
  change.layers.merge(ancestors);
  if (!ancestors.empty())
    return fail(ErrorCode::kRefused, "the snapshot has the name of one of its own ancestors");
  if (!linked.base.layer_id.empty()) {
    order.sources = linked.sources;
    change.volume.flatten = std::move(order);
    TRY(put_base(change, linked.base, linked.layers.front().size, linked.arrived));
  }
  return reopen_head(apply(change), [this] { return directory_.view_at(directory_.volume().head_parent); });
}

Result<void> Replica::borrow_layers(const Linker& link) {
  MutexLock changing{change_mutex_};
  const auto folder = TRY(LinkFolder::make(directory_.fs(), directory_.path()));
  changing.unlock();
  const LinkedLayers linked = TRY(link(folder->path()));

  changing.lock();
  if (!rebuilding_) return fail(ErrorCode::kRefused, "the replica is not rebuilding");
  TRY(check_last_patch());
  const Catalog& catalog = directory_.catalog();
  TreeChange change{.volume = catalog.volume};
  for (std::size_t index = 0; index < linked.layers.size(); ++index) {
    const LayerEntry& theirs = linked.layers[index];
    const auto ours = counterpart_in(catalog.layers, "", theirs.record);
    if (ours && *ours != catalog.base_layer() && catalog.layers.at(*ours).size == theirs.size)
      change.edit(catalog, *ours).files_of = folder->layer_name(index);
  }
  return change.layers.empty() ? Result<void>{} : apply(change);
}

Result<SharedLayers> Replica::shared_layers() {
  const SpareDescriptors spares;  // Or the volume's report would fail.
  const MutexLock changing{change_mutex_};
  const Catalog& catalog = directory_.catalog();
  SharedLayers shared;
  std::map<std::string, std::string> names;
  for (const auto& [layer, entry] : catalog.layers) {
    if (layer == catalog.volume.head) continue;
    const FileInfo info = TRY(TRY(directory_.fs().open(directory_.path_of(layer), OpenMode::kRead))->info());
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
