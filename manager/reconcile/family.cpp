#include "manager/reconcile/family.h"

namespace drover {
namespace {

// So that the cost does not grow with the size of the family.
constexpr std::size_t kRelativesPerKey = 16;

bool is_linked_to(const Volume& clone, const std::string& source_id) {
  return is_linked(clone) && clone.status.clone_depth() > 0 && clone.clone.spec.source_id() == source_id;
}

// Zero if they are no relatives. The shared layers tell most, but only while both have a node in common.
std::size_t closeness(const Volume& volume, const Volume& other) {
  const auto& theirs = other.status.shared_layers();
  const std::size_t layers = std::ranges::count_if(
      volume.status.shared_layers(),
      [&theirs](const std::string& layer) { return std::ranges::binary_search(theirs, layer); });
  const std::string& source = volume.clone.spec.source_id();
  if (is_linked_to(volume, other.id) || is_linked_to(other, volume.id)) return layers + 2;
  if (!is_linked_to(volume, source) || !is_linked_to(other, source)) return layers;
  return layers + (volume.clone.status.snapshot_id() == other.clone.status.snapshot_id() ? 2 : 1);
}

// `node` is empty for those anywhere. The source is among them wherever it is.
std::vector<const Volume*> some_relatives(const Records& records, const Volume& volume,
                                          const std::string& node) {
  std::vector<std::string> keys = family_keys(volume);
  keys.push_back(volume.id);
  std::set<std::string> ids{volume.clone.spec.source_id()};
  for (const std::string& key : keys) {
    std::ranges::move(node.empty() ? records.index.ids(By::kFamily, key, kRelativesPerKey)
                                   : records.index.ids(By::kFamilyOnNode, fmt::format("{} {}", key, node),
                                                       kRelativesPerKey),
                      std::inserter(ids, ids.end()));
  }
  std::vector<const Volume*> relatives;
  for (const std::string& id : ids) {
    const Stored<Volume>* other = records.volumes.untracked().find(id);
    if (other != nullptr && id != volume.id && closeness(volume, **other) > 0)
      relatives.push_back(other->get());
  }
  return relatives;
}

}  // namespace

std::set<std::string> nodes_of_family(const Records& records, const Volume& volume) {
  std::set<std::string> nodes;
  if (lacks_content(volume)) {
    const Volume* source = find_in(records.volumes, volume.clone.spec.source_id());
    if (source == nullptr || volume.spec.clone_mode() != CloneMode::LINKED) return nodes;
    for (const record::Replica& replica : source->replicas()) {
      if (is_usable(replica)) nodes.insert(replica.node());
    }
    return nodes;
  }
  for (const Volume* relative : some_relatives(records, volume, "")) {
    for (const record::Replica& replica : relative->replicas()) {
      if (!replica.removing() && !replica.has_failed_at()) nodes.insert(replica.node());
    }
  }
  return nodes;
}

Relatives relatives_on(const Records& records, const Volume& volume, const std::string& node) {
  const auto replica_of = [&node](const Volume& other) -> const record::Replica& {
    const record::Replica* found = find_by(other.replicas(), node, &record::Replica::node);
    return found == nullptr ? record::Replica::default_instance() : *found;
  };
  Relatives found;
  std::size_t best = 0;
  for (const Volume* other : some_relatives(records, volume, node)) {
    if (!is_usable(replica_of(*other)) || closeness(volume, *other) <= best) continue;
    best = closeness(volume, *other);
    found.lender = other;
  }
  for (const std::string& id :
       records.index.queues().front({Transfer::kRebuild, node}, records.settings.rebuilds_per_node())) {
    const Volume& other = *records.volumes.untracked().at(id);
    if (id != volume.id && is_rebuilding(replica_of(other)) && closeness(volume, other) > best)
      found.arriving = &other;
  }
  return found;
}

}  // namespace drover
