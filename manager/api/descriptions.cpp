#include "manager/api/descriptions.h"

#include "manager/api/node_edits.h"
#include "manager/reconcile/disk_space.h"

namespace drover {
namespace {

// As last reported, also if its node is down.
const v1::ReplicaSpace& space_of(const World& world, const v1::Replica& replica) {
  const NodeView* node = world.nodes.find(replica.node());
  if (node == nullptr) return v1::ReplicaSpace::default_instance();
  const std::optional<v1::ReplicaSpace>& space = node->state[replica.name()].space;
  return space ? *space : v1::ReplicaSpace::default_instance();
}

template <class Sum, class Part>
void add_bytes(Sum& sum, const Part& part) {
  sum.set_exclusive_bytes(sum.exclusive_bytes() + part.exclusive_bytes());
  sum.set_shared_bytes(sum.shared_bytes() + part.shared_bytes());
}

void add_space(const World& world, const v1::Volume& volume, v1::Snapshot& snapshot) {
  for (const v1::Replica& replica : volume.replicas()) {
    const auto& snapshots = space_of(world, replica).snapshots();
    const auto found =
        std::ranges::lower_bound(snapshots, snapshot.name(), {}, &v1::ReplicaSpace::Snapshot::name);
    if (found != snapshots.end() && found->name() == snapshot.name()) add_bytes(snapshot, *found);
  }
}

std::set<std::string> names_accounted_for(const Records& records, const std::string& node) {
  std::set<std::string> names;
  for (const v1::Volume* volume : records.volumes_by(By::kNode, node)) {
    const auto add = [&](const auto& part) {
      if (part.node() == node) names.insert(part.name());
    };
    add(volume->engine());
    std::ranges::for_each(volume->replicas(), add);
    std::ranges::for_each(volume->bookkeeping().leftovers(), add);
  }
  for (const auto& [id, image] : records.images) names.insert(id);
  return names;
}

void add_report(v1::Node& node, const NodeState& state, const std::set<std::string>& known) {
  node.set_capacity_bytes(state.capacity_bytes());
  node.set_free_bytes(state.free_bytes());
  node.set_low_space(fullness_of(state) >= Fullness::kLow);
  node.set_shared_bytes(state.shared_bytes());
  for (const auto& [name, resource] : state.resources()) {
    if (!known.contains(name)) node.add_orphans(name);
    if (resource.space) node.set_exclusive_bytes(node.exclusive_bytes() + resource.space->exclusive_bytes());
    if (resource.image) node.set_image_bytes(node.image_bytes() + resource.image->allocated_bytes());
  }
  node.set_used_bytes(node.exclusive_bytes() + node.shared_bytes() + node.image_bytes());
}

}  // namespace

v1::Volume describe_volume(const World& world, const std::string& id) {
  const Stored<v1::Volume>& stored = world.records.volumes.at(id);
  v1::Volume volume = *stored;
  volume.set_revision(stored.revision());
  for (v1::Replica& replica : *volume.mutable_replicas()) {
    add_bytes(replica, space_of(world, replica));
    add_bytes(volume, replica);
  }
  for (v1::Snapshot& snapshot : *volume.mutable_snapshots()) add_space(world, *stored, snapshot);
  return volume;
}

v1::Snapshot describe_snapshot(const World& world, const v1::Volume& volume, v1::Snapshot snapshot) {
  const Records& records = world.records;
  add_space(world, volume, snapshot);
  std::set<const v1::Volume*> kin;
  for (const By what : {By::kSource, By::kNamedRecord})
    std::ranges::copy(records.volumes_by(what, volume.id()), std::inserter(kin, kin.end()));
  for (const v1::Volume* other : kin) {
    const v1::CloneStatus& clone = other->clone_status();
    const bool is_of_it = clone.source_id() == volume.id() && clone.snapshot() == snapshot.name() &&
                          (clone.snapshot_id().empty() || clone.snapshot_id() == snapshot.id());
    const bool reads_it =
        other->origin().volume_id() == volume.id() && other->origin().snapshot() == snapshot.name();
    if (reads_it && snapshot.state() == word::kDeleting) snapshot.set_hidden(true);
    if (!other->deleting() && (reads_it || (is_of_it && (is_cloning(*other) || relies_on_source(*other)))))
      snapshot.add_clones(other->name());
  }
  std::sort(snapshot.mutable_clones()->begin(), snapshot.mutable_clones()->end());
  return snapshot;
}

v1::Node describe_node(const World& world, v1::Node node) {
  const NodeLoad load = world.records.index.load_of(node.name());
  node.set_ready(world.is_ready(node.name()));
  node.set_replica_count(load.replicas);
  node.set_scheduled_bytes(load.scheduled_bytes);
  node.set_reserved_bytes(load.reserved_bytes);
  if (const NodeState* report = world.state_of(node.name()))
    add_report(node, *report, names_accounted_for(world.records, node.name()));
  if (const NodeView* view = world.nodes.find(node.name())) node.set_reason(view->last_error);
  if (!node.ready() && !node.offered_disk_id().empty()) node.set_reason(why_not_accepted(node));
  return node;
}

v1::NodeList describe_nodes(const World& world) {
  v1::NodeList list;
  for (const auto& [name, node] : world.records.nodes) *list.add_items() = describe_node(world, *node);
  return list;
}

}  // namespace drover
