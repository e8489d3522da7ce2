#include <set>

#include "manager/api/api.h"
#include "manager/api/fields.h"
#include "manager/reconcile/scheduler.h"

namespace drover {
namespace {

std::set<std::string> names_accounted_for(const Records& records, const std::string& node) {
  std::set<std::string> names;
  for (const v1::Volume* volume : records.volumes_by(By::kNode, node)) {
    names.insert(volume->engine().name());
    for (const v1::Replica& replica : volume->replicas()) names.insert(replica.name());
    for (const v1::Leftover& leftover : volume->bookkeeping().leftovers()) names.insert(leftover.name());
  }
  for (const auto& [id, image] : records.images) names.insert(id);
  return names;
}

void add_report(v1::Node& node, const v1::NodeReport& report, const std::set<std::string>& known) {
  node.set_capacity_bytes(report.capacity_bytes());
  node.set_free_bytes(report.free_bytes());
  std::set<std::string> orphans;
  const auto look_through = [&](const auto& things) {
    for (const auto& [name, thing] : things) {
      if (!known.contains(name)) orphans.insert(name);
    }
  };
  look_through(report.replicas());
  look_through(report.processes());
  look_through(report.images());
  node.mutable_orphans()->Assign(orphans.begin(), orphans.end());
}

v1::Node described(const World& world, v1::Node node) {
  const NodeLoad load = world.records.index.load_of(node.name());
  node.set_ready(world.is_ready(node.name()));
  node.set_replica_count(load.replicas);
  node.set_scheduled_bytes(load.scheduled_bytes);
  node.set_reserved_bytes(load.reserved_bytes);
  if (const v1::NodeReport* report = world.report_of(node.name()))
    add_report(node, *report, names_accounted_for(world.records, node.name()));
  if (const NodeView* view = world.nodes.find(node.name())) node.set_reason(view->trouble);
  return node;
}

Result<v1::NodeList> list_nodes(const Api& api, Call& /*call*/) {
  return describe_nodes({*api.state.view(), *api.node_views()});
}

Result<v1::Node> get_node(const Api& api, Call& call) {
  const ClusterState::View records = api.state.view();
  const v1::Node* node = find_in(records->nodes, call.names[0]);
  if (node == nullptr) return not_found("node", call.names[0]);
  return described({*records, *api.node_views()}, *node);
}

Result<v1::Nothing> post_node(const Api& api, Call& /*call*/, const v1::RegisterNodeRequest& request) {
  TRY(api.apply([&request](const Edit& edit) { return register_node(edit, request); }));
  return v1::Nothing{};
}

Result<v1::Node> patch_node(const Api& api, Call& call, const v1::UpdateNodeRequest& request) {
  TRY(api.apply([&](const Edit& edit) { return update_node(edit, call.names[0], request); }));
  return get_node(api, call);
}

template <Result<void> (*kDelete)(const Edit&, const std::string&)>
Result<v1::Nothing> remove_named(const Api& api, Call& call) {
  TRY(api.apply([&call](const Edit& edit) { return kDelete(edit, call.names[0]); }));
  return v1::Nothing{};
}

Result<v1::Settings> get_settings(const Api& api, Call& /*call*/) { return api.state.view()->settings; }

Result<v1::Settings> patch_settings(const Api& api, Call& /*call*/, const v1::Settings& request) {
  return TRY(api.apply([&request](const Edit& edit) { return update_settings(edit, request); }))->settings;
}

}  // namespace

v1::NodeList describe_nodes(const World& world) {
  v1::NodeList list;
  for (const auto& [name, node] : world.records.nodes) *list.add_items() = described(world, *node);
  return list;
}

std::vector<Route> cluster_routes(const Api& api) {
  const auto with_api = [&api](auto handler) { return std::bind_front(handler, std::cref(api)); };
  return {
      served_by<void>({.method = "GET",
                       .path = "/healthz",
                       .id = "checkHealth",
                       .summary = "Succeeds while the manager serves",
                       .is_open = true},
                      [](Call& /*call*/) { return Result<v1::Nothing>{v1::Nothing{}}; }),
      served_by<void>({"GET", "/v1/nodes", "listNodes", "List the nodes"}, with_api(list_nodes)),
      served_by<v1::RegisterNodeRequest>(
          {"POST", "/v1/nodes", "registerNode", "For an agent to announce itself"}, with_api(post_node)),
      served_by<void>({"GET", "/v1/nodes/{node}", "getNode", "Describe a node"}, with_api(get_node)),
      served_by<v1::UpdateNodeRequest>(
          {"PATCH", "/v1/nodes/{node}", "updateNode", "Drain a node, or stop draining it"},
          with_api(patch_node)),
      served_by<void>({"DELETE", "/v1/nodes/{node}", "deleteNode", "Forget a node that is down"},
                      with_api(remove_named<delete_node>)),
      served_by<void>({"GET", "/v1/settings", "getSettings", "Show the settings"}, with_api(get_settings)),
      served_by<v1::Settings>({"PATCH", "/v1/settings", "updateSettings", "Change some settings"},
                              with_api(patch_settings)),
  };
}

}  // namespace drover
