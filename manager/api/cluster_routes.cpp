#include <set>

#include "manager/api/api.h"
#include "manager/api/fields.h"
#include "manager/api/node_edits.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

// A manager that takes no requests makes no commits, so this one tries the store itself.
Result<v1::Nothing> check_ready(const Api& api, Call& /*call*/) {
  Result<void> usable = api.state.catch_up();
  if (usable && !api.state.health().last_error.empty()) {
    const auto probed = api.state.update([](const Records& /*records*/, Changes& changes) {
      changes.rewrites_format = true;
      return Result<void>{};
    });
    if (!probed) usable = probed.error();
  }
  if (usable) return v1::Nothing{};
  // It needs no credentials, so the cause goes only to the log.
  log_warning("not ready: {}", usable.error().message());
  return fail(ErrorCode::kUnavailable, "the store does not take commits; the manager's log has the cause");
}

Result<v1::NodeList> list_nodes(const Api& api, Call& /*call*/) {
  return describe_nodes({*api.state.view(), *api.node_views()});
}

Result<v1::Node> get_node(const Api& api, Call& call) {
  const ClusterState::View records = api.state.view();
  const record::Node* node = find_in(records->nodes, call.names[0]);
  if (node == nullptr) return not_found("node", call.names[0]);
  return describe_node({*records, *api.node_views()}, *node);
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

std::vector<Route> cluster_routes(const Api& api) {
  const auto with_api = [&api](auto handler) { return std::bind_front(handler, std::cref(api)); };
  return {
      served_by<void>({.method = "GET",
                       .path = "/healthz",
                       .id = "checkHealth",
                       .summary = "Succeeds while the manager serves",
                       .is_open = true},
                      [](Call& /*call*/) { return Result<v1::Nothing>{v1::Nothing{}}; }),
      served_by<void>({.method = "GET",
                       .path = "/readyz",
                       .id = "checkReadiness",
                       .summary = "Succeeds while the store answers and takes commits",
                       .is_open = true},
                      with_api(check_ready)),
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
