#include "manager/reconcile/world.h"

namespace drover {

Liveness World::liveness(const std::string& node) const {
  if (!records.nodes.contains(node)) return Liveness::kGone;
  const NodeView* view = nodes.find(node);
  return view == nullptr ? Liveness::kSilent : view->liveness;
}

bool World::is_draining(const std::string& node) const {
  const v1::Node* record = find_in(records.nodes, node);
  return record != nullptr && record->draining();
}

const v1::NodeReport* World::report_of(const std::string& node) const {
  return is_ready(node) ? nodes.at(node).report.get() : nullptr;
}

const v1::ProcessInfo* World::process(const std::string& node, const std::string& name) const {
  const v1::NodeReport* report = report_of(node);
  return report != nullptr && report->processes().contains(name) ? &report->processes().at(name) : nullptr;
}

const v1::ImageCopy* World::image_copy(const std::string& node, const std::string& id) const {
  const v1::NodeReport* report = report_of(node);
  return report != nullptr && report->images().contains(id) ? &report->images().at(id) : nullptr;
}

const v1::ReplicaFacts* World::facts_of(const std::string& node, const std::string& replica) const {
  const v1::NodeReport* report = report_of(node);
  return report != nullptr && report->facts().contains(replica) ? &report->facts().at(replica) : nullptr;
}

}  // namespace drover
