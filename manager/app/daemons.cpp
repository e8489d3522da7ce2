#include "manager/app/daemons.h"

#include <filesystem>

#include "manager/api/api.h"
#include "manager/node/node_service.h"
#include "manager/rest/rest_server.h"
#include "manager/runner/reconciler.h"
#include "manager/store/open_store.h"
#include "manager/web/page_routes.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

constexpr Duration kRegistrationInterval = std::chrono::seconds{10};
constexpr Duration kRegistrationRetryPause = std::chrono::milliseconds{250};
constexpr Duration kLocalNodePatience = std::chrono::seconds{10};

class Manager {
 public:
  // The port first, so that a second manager fails before it touches anything. Clients wait in its backlog.
  Result<void> open(const ManagerOptions& options) {
    allow_many_open_files();
    TRY(check_listen_address(options.listen, options.insecure));
    listener_.emplace(TRY(Listener::on_tcp(options.listen)));
    gatekeeper_ = TRY(Gatekeeper::open(options.token_file));
    store_ = TRY(open_store(options.store, options.store_tls_folder).while_doing("--store"));
    name_ = options.listen.text();
    state_ = TRY(ClusterState::open(*store_));
    // Only the first is used before there is a reconciler.
    api_ = std::make_unique<Api>(
        *state_,
        [this] { return reconciler_ ? reconciler_->node_views() : std::make_shared<const NodeViews>(); },
        [this](const std::string& node, const v1::ReplicaMapRequest& request, const std::stop_token& stop)
            -> Result<v1::DataMap> { return TRY(reconciler_->client_of(node)).map_replica(request, stop); },
        [this] { return reconciler_->readings(); }, [this] { return reconciler_->leads(); });
    return {};
  }

  const Api& api() const { return *api_; }
  void reconcile() { reconciler_ = std::make_unique<Reconciler>(*state_, name_); }

  void serve_until(const ManagerOptions& options, const std::stop_token& stop) {
    std::vector<Route> routes = page_routes();
    for (const auto routes_of :
         {volume_routes, snapshot_routes, backup_routes, image_routes, cluster_routes, status_routes})
      std::ranges::move(routes_of(*api_), std::back_inserter(routes));
    for (Route& route : routes) {
      // The rest must answer while the store is down.
      if (!store_->is_shared() || !route.path.starts_with("/v1/")) continue;
      // A client's last request may have gone to another manager.
      route.serve = [this, serve = std::move(route.serve)](Call& call) -> Result<std::string> {
        TRY(state_->catch_up());
        // While this manager hung, the caller may have had another do it, and gone on from there.
        if (call.has_caller_left()) return cancelled();
        return serve(call);
      };
    }
    CHECK(listener_);
    const RestServer server{
        std::move(*listener_), std::move(routes), {options.listen, options.host_names}, gatekeeper_};
    log_info("the manager is listening on {}://{}", has_tls() ? "https" : "http", options.listen.text());
    wait_for_stop(stop);
  }

 private:
  std::optional<Listener> listener_;
  Gatekeeper gatekeeper_;
  std::string name_;
  std::unique_ptr<Store> store_;
  std::unique_ptr<ClusterState> state_;
  std::unique_ptr<Reconciler> reconciler_;
  std::unique_ptr<Api> api_;
};

struct RunningAgent {
  std::unique_ptr<NodeAgent> agent;
  std::unique_ptr<RpcServer> server;
  v1::RegisterNodeRequest registration;
};

Result<RunningAgent> start_agent(const AgentOptions& options, const HostPort& listen) {
  RunningAgent running{TRY(NodeAgent::open(options))};
  running.server = TRY(serve_node(listen, *running.agent));
  running.registration.set_name(options.name);
  running.registration.set_address(HostPort{options.host, running.server->port()}.text());
  running.registration.set_disk_id(running.agent->disk_id());
  return running;
}

// Controllers first, so that each records a clean stop on its replicas.
void stop_volumes(std::span<RunningAgent> agents) {
  for (RunningAgent& each : agents) each.server.reset();
  for (const bool controllers_only : {true, false}) {
    for (const RunningAgent& each : agents) each.agent->processes().stop_all(controllers_only);
  }
}

Result<void> run_local_manager(const LocalClusterOptions& options, std::vector<RunningAgent>& agents,
                               const std::stop_token& stop) {
  Manager manager;
  TRY(manager.open(options.manager));
  // A node that an earlier run has made stays, since it may hold replicas.
  const auto is_wanted = [&](const std::string& name) {
    std::error_code ignored;
    return agents.size() < options.nodes ||
           std::filesystem::exists(options.data_directory + "/" + name, ignored);
  };
  for (std::string name; is_wanted(name = fmt::format("node-{}", agents.size() + 1));)
    agents.push_back(TRY(start_agent({name, options.data_directory + "/" + name}, {AgentOptions{}.host, 0})));
  TRY(manager.api().state.update([&agents](const Records& records, Changes& changes) -> Result<void> {
    // No other agent can have these names, also where a node's folder has been lost.
    NodeViews all_gone;
    for (const auto& [name, node] : records.nodes) all_gone.set(name, {Liveness::kGone});
    for (const RunningAgent& each : agents)
      TRY(register_node({World{records, all_gone}, changes}, each.registration));
    return {};
  }));
  manager.reconcile();
  for (const Clock::time_point deadline = Clock::now() + kLocalNodePatience;
       const RunningAgent& each : agents) {
    while (
        !World{*manager.api().state.view(), *manager.api().node_views()}.is_ready(each.registration.name()) &&
        Clock::now() < deadline && sleep_until(Clock::now() + std::chrono::milliseconds{2}, stop)) {
    }
  }
  manager.serve_until(options.manager, stop);
  return {};
}

}  // namespace

Result<void> run_manager(const ManagerOptions& options, const std::stop_token& stop) {
  Manager manager;
  TRY(manager.open(options));
  manager.reconcile();
  manager.serve_until(options, stop);
  return {};
}

Result<void> run_agent(AgentDaemonOptions options, const ManagerClient& manager) {
  allow_many_open_files();
  TRY(check_listen_address(options.listen, options.agent.insecure));
  TRY(check_port_is_free(options.listen));
  options.agent.host =
      TRY(make_host_port(options.advertise.empty() ? options.listen.host : options.advertise, 1)).host;
  if (options.agent.host == "0.0.0.0" || options.agent.host == "::")
    return fail(ErrorCode::kInvalid,
                "--advertise is required, to name the address by which other nodes reach this one");
  RunningAgent running = TRY(start_agent(options.agent, options.listen));
  running.registration.set_zone(options.zone);
  log_info("the agent of {} is listening on {}", options.agent.name, options.listen.text());
  // Again and again, for a manager whose store is new.
  std::optional<std::string> last_complaint;
  for (Duration pause{}; sleep_until(Clock::now() + pause, manager.stop());) {
    const auto registered = manager.with_patience({}).post<v1::Nothing>("/v1/nodes", running.registration);
    const std::string complaint = registered ? "" : registered.error().message();
    if (std::exchange(last_complaint, complaint) != complaint && !manager.stop().stop_requested())
      registered ? log_info("registered with the manager") : log_warning("register: {}", complaint);
    pause = registered ? kRegistrationInterval : kRegistrationRetryPause;
  }
  if (options.stop_volumes) stop_volumes({&running, 1});
  return {};
}

Result<void> run_local_cluster(LocalClusterOptions options, const std::stop_token& stop) {
  set_log_subject_of_process({.job = "manager"});
  options.manager.store = "sqlite:" + options.data_directory + "/manager.db";
  std::vector<RunningAgent> agents;
  Result<void> outcome = run_local_manager(options, agents, stop);
  stop_volumes(agents);
  return outcome;
}

}  // namespace drover
