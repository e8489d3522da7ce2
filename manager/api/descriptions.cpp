#include "manager/api/descriptions.h"

#include "manager/api/node_edits.h"
#include "manager/api/views.h"
#include "manager/reconcile/disk_space.h"

namespace drover {
namespace {

// As last reported, also if its node is down.
const v1::ReplicaSpace& space_of(const World& world, const record::Replica& replica) {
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

void add_space(const World& world, const Volume& volume, v1::Snapshot& snapshot) {
  // The replicas go with it.
  const bool is_last_of_deleted =
      volume.is_deleting() && volume.status.hidden() && volume.snapshots.size() == 1;
  for (const record::Replica& replica : volume.replicas()) {
    if (is_last_of_deleted) {
      add_bytes(snapshot, space_of(world, replica));
      continue;
    }
    const auto& snapshots = space_of(world, replica).snapshots();
    const auto found =
        std::ranges::lower_bound(snapshots, snapshot.name(), {}, &v1::ReplicaSpace::Snapshot::name);
    if (found != snapshots.end() && found->name() == snapshot.name()) add_bytes(snapshot, *found);
  }
}

std::set<std::string> names_accounted_for(const Records& records, const std::string& node) {
  std::set<std::string> names;
  for (const Volume* volume : records.volumes_by(By::kNode, node)) {
    const auto add = [&](const auto& part) {
      if (part.node() == node) names.insert(part.name());
    };
    add(volume->status.controller());
    std::ranges::for_each(volume->replicas(), add);
    std::ranges::for_each(volume->status.leftovers(), add);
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
  const Stored<Volume>& stored = world.records.volumes.at(id);
  v1::Volume view = view_of(*stored);
  view.set_revision(stored.revision());
  for (int index = 0; index < view.replicas_size(); ++index) {
    add_bytes(*view.mutable_replicas(index), space_of(world, stored->status.replicas(index)));
    add_bytes(view, view.replicas(index));
  }
  for (v1::Snapshot& snapshot : *view.mutable_snapshots()) add_space(world, *stored, snapshot);
  // A client that has just asked to attach waits while this is present.
  for (const Attachment& each : stored->attachments) {
    if (each.status.phase() == AttachmentPhase::PENDING && has_unconfirmed_controller(world, *stored))
      *view.mutable_engine()->mutable_troubled_since() = each.spec.requested();
  }
  return view;
}

v1::Snapshot describe_snapshot(const World& world, const Volume& volume, const Snapshot& snapshot) {
  v1::Snapshot view = view_of(snapshot, volume);
  add_space(world, volume, view);
  std::set<const Volume*> kin;
  for (const By what : {By::kSource, By::kNamedRecord})
    std::ranges::copy(world.records.volumes_by(what, volume.id), std::inserter(kin, kin.end()));
  for (const Volume* other : kin) {
    const Clone& clone = other->clone;
    const record::Origin& origin = other->status.origin();
    const bool is_of_it =
        clone.spec.source_id() == volume.id && clone.spec.snapshot() == snapshot.name() &&
        (clone.status.snapshot_id().empty() || clone.status.snapshot_id() == snapshot.status.id());
    const bool reads_it = origin.volume_id() == volume.id && origin.snapshot() == snapshot.name();
    if (reads_it && snapshot.is_deleting()) view.set_hidden(true);
    if (!other->is_deleting() && (reads_it || (is_of_it && (is_cloning(*other) || relies_on_source(*other)))))
      view.add_clones(other->name());
  }
  std::sort(view.mutable_clones()->begin(), view.mutable_clones()->end());
  return view;
}

v1::Node describe_node(const World& world, const record::Node& stored) {
  v1::Node node = view_of(stored);
  const NodeLoad load = world.records.index.load_of(node.name());
  node.set_ready(world.is_ready(node.name()));
  node.set_replica_count(load.replicas);
  node.set_scheduled_bytes(load.scheduled_bytes);
  node.set_reserved_bytes(load.reserved_bytes);
  if (const NodeState* report = world.state_of(node.name()))
    add_report(node, *report, names_accounted_for(world.records, node.name()));
  if (const NodeView* view = world.nodes.find(node.name())) node.set_reason(view->last_error);
  if (!node.ready() && !node.offered_disk_id().empty()) node.set_reason(why_not_accepted(stored));
  return node;
}

v1::NodeList describe_nodes(const World& world) {
  v1::NodeList list;
  for (const auto& [name, node] : world.records.nodes) *list.add_items() = describe_node(world, *node);
  return list;
}

}  // namespace drover
