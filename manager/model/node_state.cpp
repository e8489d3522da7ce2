#include "manager/model/node_state.h"

#include <set>

namespace drover {

const NodeResource& NodeState::operator[](std::string_view name) const {
  static const NodeResource kNothing;
  const NodeResource* found = resources_.find(name);
  return found == nullptr ? kNothing : *found;
}

bool NodeState::take(const v1::NodeReport& report) {
  const bool is_same_run = is_of_same_run(report);
  if (report.has_changes_since() && (!is_same_run || report.changes_since() > version_.number()))
    return false;
  if (is_same_run && report.version().number() < version_.number()) return true;

  std::set<std::string> names{report.changed().begin(), report.changed().end()};
  if (!report.has_changes_since()) {
    const auto add_keys = [&names](const auto& map) {
      for (const auto& entry : map) names.insert(entry.first);
    };
    add_keys(resources_);
    add_keys(report.replicas());
    add_keys(report.processes());
    add_keys(report.images());
  }
  for (const std::string& name : names) {
    NodeResource resource = NodeResource::in(report, name);
    if (resource == (*this)[name]) continue;
    resource.is_empty() ? resources_.erase(name) : resources_.set(name, std::move(resource));
  }
  version_ = report.version();
  capacity_bytes_ = report.capacity_bytes();
  free_bytes_ = report.free_bytes();
  shared_bytes_ = report.shared_bytes();
  return true;
}

}  // namespace drover
