#include "engine/replica/tree_plans.h"

#include <algorithm>

#include "sparse/base/time.h"

namespace drover {

LayerPlan& TreeChange::edit(const Catalog& catalog, const std::string& layer) {
  const LayerEntry& entry = catalog.layers.at(layer);
  return layers.try_emplace(layer, entry.record, entry.size, layer).first->second;
}

void TreeChange::set_parent(const Catalog& catalog, const std::string& layer, const std::string& parent) {
  edit(catalog, layer).record.parent = parent;
  if (layer == volume.head) volume.head_parent = parent;
}

void TreeChange::replace_head(const std::string& name, const std::string& parent) {
  dropped.push_back(std::exchange(volume.head, name));
  volume.head_parent = parent;
  layers[name] = {{.parent = parent, .created = utc_timestamp()}, volume.size};
}

TreeChange plan_rename(const Catalog& catalog, const std::string& from, const std::string& to) {
  TreeChange change{.volume = catalog.volume, .dropped = {from}};
  change.layers[to] = {catalog.layers.at(from).record, catalog.layers.at(from).size, from};
  for (const std::string& child : catalog.children_of(from)) change.set_parent(catalog, child, to);
  return change;
}

std::vector<std::string> altered_by(const PurgeStep& step) {
  if (step.kind == PurgeStep::Kind::kMerge) return {step.layer, step.child};
  return {step.layer};
}

std::vector<PurgeStep> purge_steps(const Catalog& catalog) {
  std::vector<PurgeStep> steps;
  for (const auto& [layer, entry] : catalog.layers) {
    if (!entry.record.removed || layer == catalog.volume.head) continue;
    const std::vector<std::string> children = catalog.children_of(layer);
    if (children.empty()) steps.push_back({PurgeStep::Kind::kDelete, layer});
    if (children.size() != 1) continue;
    steps.push_back({PurgeStep::Kind::kPrune, layer, children.front()});
    if (children.front() != catalog.volume.head)
      steps.push_back({PurgeStep::Kind::kMerge, layer, children.front()});
  }
  std::ranges::sort(steps);
  return steps;
}

std::optional<std::string> counterpart_in(const Tree& tree, const std::string& name,
                                          const LayerRecord& record) {
  for (const auto& [other, entry] : tree) {
    if (entry.record.id == record.id && (!record.id.empty() || other == name)) return other;
  }
  return std::nullopt;
}

std::vector<PurgeStep> catch_up_steps(const Catalog& catalog, const Tree& wanted,
                                      const std::vector<std::string>& own) {
  const auto is_own = [&own](const std::string& layer) { return std::ranges::count(own, layer) > 0; };
  const auto is_unwanted = [&](const std::string& layer) {
    return !layer.empty() && !is_own(layer) &&
           !counterpart_in(wanted, layer, catalog.layers.at(layer).record);
  };
  std::vector<PurgeStep> steps;
  for (const auto& [layer, entry] : catalog.layers) {
    if (!is_unwanted(layer)) continue;
    const std::vector<std::string> children = catalog.children_of(layer);
    if (children.size() == 1 && !is_own(children.front()))
      steps.push_back({PurgeStep::Kind::kMerge, layer, children.front()});
    // A leaf may be the start of a wanted layer, unless it keeps its parent from merging.
    const std::string& parent = entry.record.parent;
    if (children.empty() && is_unwanted(parent) && catalog.children_of(parent).size() > 1)
      steps.push_back({PurgeStep::Kind::kDelete, layer});
  }
  // Of such leaves the old head is the likeliest to be of use, so it goes last.
  std::ranges::partition(steps,
                         [](const PurgeStep& step) { return !step.layer.starts_with(kOldHeadPrefix); });
  return steps;
}

TreeChange plan_rebuilt_tree(const Catalog& catalog, const Tree& wanted, const std::vector<std::string>& own,
                             const std::string& anchor) {
  Tree unused = catalog.layers;
  for (const std::string& layer : own) unused.erase(layer);
  TreeChange change{.volume = catalog.volume};
  for (const auto& [layer, entry] : unused) {
    if (!wanted.contains(layer)) change.dropped.push_back(layer);
  }
  for (const auto& [layer, entry] : wanted) {
    LayerPlan& plan = change.layers[layer] = {entry.record, entry.size};
    if (const auto same = counterpart_in(unused, layer, entry.record);
        same && unused.at(*same).size <= entry.size) {
      plan.files_of = *same;
      unused.erase(*same);
    }
  }
  // What was the head when the replica was lost has since become a snapshot on the same parent.
  for (auto& [layer, plan] : change.layers) {
    const std::string& parent = plan.record.parent;
    const std::string old_parent = parent.empty() ? "" : change.layers.at(parent).files_of;
    if (!plan.files_of.empty() || old_parent.empty() != parent.empty()) continue;
    for (const auto& [old, entry] : unused) {
      if (entry.record.parent != old_parent || entry.size > plan.size) continue;
      if (plan.files_of.empty() || entry.allocated_bytes > unused.at(plan.files_of).allocated_bytes)
        plan.files_of = old;
    }
    unused.erase(plan.files_of);
  }
  std::erase_if(change.layers, [&catalog](const auto& planned) {
    const auto& [layer, plan] = planned;
    return plan.files_of == layer && plan.record == catalog.layers.at(layer).record &&
           plan.size == catalog.layers.at(layer).size;
  });
  change.set_parent(catalog, own.front(), anchor);
  return change;
}

}  // namespace drover
