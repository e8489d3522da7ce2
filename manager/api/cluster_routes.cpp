#include <set>

#include "manager/api/api.h"
#include "manager/api/fields.h"
#include "manager/api/node_edits.h"
#include "manager/reconcile/disk_space.h"
#include "manager/reconcile/scheduler.h"

namespace drover {
namespace {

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

void add_report(v1::Node& node, const v1::NodeReport& report, const std::set<std::string>& known) {
  node.set_capacity_bytes(report.capacity_bytes());
  node.set_free_bytes(report.free_bytes());
  node.set_low_space(fullness_of(report) >= Fullness::kLow);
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
  if (const NodeView* view = world.nodes.find(node.name())) node.set_reason(view->last_error);
  if (!node.ready() && !node.offered_disk_id().empty()) node.set_reason(why_not_accepted(node));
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

Result<v1::Nothing> post_node(const Api& api, Call& call, const v1::RegisterNodeRequest& request) {
  if (const ClusterState::View records = api.state.view();
      may_be_a_copy(*records, request) && api.agent_answers(*records->nodes.at(request.name()), call.stop)) {
    return fail(
        ErrorCode::kRefused,
        "the node {} is running at {}, and this data directory is a copy of its own, as from a cloned "
        "machine; give this agent another name and an empty directory",
        request.name(), records->nodes.at(request.name())->address());
  }
  const ClusterState::View records =
      TRY(api.apply([&request](const Edit& edit) { return register_node(edit, request); }));
  TRY(check_accepted(*records, request));
  return v1::Nothing{};
}

Result<v1::Node> post_accept_disk(const Api& api, Call& call, const v1::Nothing& /*request*/) {
  TRY(api.apply([&call](const Edit& edit) { return accept_disk(edit, call.names[0]); }));
  return get_node(api, call);
}

Result<v1::Node> patch_node(const Api& api, Call& call, const v1::UpdateNodeRequest& request) {
  TRY(api.apply([&](const Edit& edit) { return update_node(edit, call.names[0], request); }));
  return get_node(api, call);
}

Result<v1::Nothing> remove_node(const Api& api, Call& call) {
  TRY(api.apply([&call](const Edit& edit) { return delete_node(edit, call.names[0]); }));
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
                      with_api(remove_node)),
      served_by<v1::Nothing>({"POST", "/v1/nodes/{node}/accept-disk", "acceptDisk",
                              "Take the data directory that a node's agent offers in place of its own"},
                             with_api(post_accept_disk)),
      served_by<void>({"GET", "/v1/settings", "getSettings", "Show the settings"}, with_api(get_settings)),
      served_by<v1::Settings>({"PATCH", "/v1/settings", "updateSettings", "Change some settings"},
                              with_api(patch_settings)),
  };
}

}  // namespace drover
