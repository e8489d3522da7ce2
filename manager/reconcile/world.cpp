#include "manager/reconcile/world.h"

namespace drover {
namespace {

template <class T>
const T* part_of(const NodeState* node, const std::string& name, std::optional<T> NodeResource::* part) {
  if (node == nullptr) return nullptr;
  const std::optional<T>& found = (*node)[name].*part;
  return found ? &*found : nullptr;
}

}  // namespace

Liveness World::liveness(const std::string& node) const {
  if (!records.nodes.contains(node)) return Liveness::kGone;
  const NodeView* view = nodes.find(node);
  return view == nullptr ? Liveness::kSilent : view->liveness;
}

bool World::is_draining(const std::string& node) const {
  const record::Node* record = find_in(records.nodes, node);
  return record != nullptr && record->draining();
}

const NodeState* World::state_of(const std::string& node) const {
  return is_ready(node) ? &nodes.at(node).state : nullptr;
}

const v1::ProcessInfo* World::process(const std::string& node, const std::string& name) const {
  return part_of(state_of(node), name, &NodeResource::process);
}

const v1::ImageCopy* World::image_copy(const std::string& node, const std::string& id) const {
  return part_of(state_of(node), id, &NodeResource::image);
}

const v1::ReplicaFacts* World::facts_of(const std::string& node, const std::string& replica) const {
  return part_of(state_of(node), replica, &NodeResource::facts);
}

bool has_unconfirmed_controller(const World& world, const Volume& volume) {
  const record::Controller& controller = volume.status.controller();
  if (!volume.status.has_controller() || controller.has_troubled_since()) return false;
  const v1::ProcessInfo* process = world.process(controller.node(), controller.name());
  return process == nullptr || process->state() != v1::ProcessInfo::RUNNING;
}

}  // namespace drover
