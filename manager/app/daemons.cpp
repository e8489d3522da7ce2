#include "manager/app/daemons.h"

#include <filesystem>

#include "manager/api/api.h"
#include "manager/api/node_edits.h"
#include "manager/app/agent_runner.h"
#include "manager/app/progress_follower.h"
#include "manager/rest/rest_server.h"
#include "manager/runner/reconciler.h"
#include "manager/state/migration.h"
#include "manager/store/open_store.h"
#include "manager/web/page_routes.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

constexpr Duration kRegistrationRetryPause = std::chrono::milliseconds{250};
constexpr Duration kLocalNodeTimeout = std::chrono::seconds{10};
constexpr Duration kSignOffTimeout = std::chrono::seconds{1};

bool agent_answers(const record::Node& node, const std::stop_token& stop) {
  const Result<HostPort> address = parse_host_port(node.address());
  return address && NodeClient{*address, node.disk_id()}.watch({}, stop);
}

class Manager {
 public:
  // The port first, so that a second manager fails before it touches anything. Clients wait in its backlog.
  Result<void> open(const ManagerOptions& options, const std::stop_token& stop) {
    allow_many_open_files();
    TRY(check_listen_address(options.listen, options.insecure));
    listener_.emplace(TRY(Listener::on_tcp(options.listen)));
    gatekeeper_ = TRY(Gatekeeper::open(options.token_file));
    store_ = TRY(open_store(options.store, options.store_tls_folder).while_doing("--store"));
    name_ = TRY(make_host_port(options.advertise.empty() ? options.listen.host : options.advertise,
                               options.listen.port)
                    .while_doing("--advertise"))
                .text();
    TRY(migrate_store(*store_, stop));
    state_ = TRY(ClusterState::open(*store_));
    // Only the first is used before there is a reconciler.
    api_ = std::make_unique<Api>(
        *state_,
        [this] { return reconciler_ ? reconciler_->node_views() : std::make_shared<const NodeViews>(); },
        [this](const std::string& node, const v1::ReplicaMapRequest& request, const std::stop_token& until)
            -> Result<v1::DataMap> { return TRY(reconciler_->client_of(node)).map_replica(request, until); },
        [this] { return reconciler_->readings(); }, [this] { return reconciler_->leads(); }, agent_answers);
    return {};
  }

  const Api& api() const { return *api_; }
  void reconcile() { reconciler_ = std::make_unique<Reconciler>(*state_, name_); }

  void serve_until(const ManagerOptions& options, const std::stop_token& stop) {
    std::vector<Route> routes = page_routes();
    for (const auto routes_of : {volume_routes, snapshot_routes, backup_routes, image_routes, cluster_routes,
                                 record_routes, status_routes})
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
    std::vector<std::string> host_names = options.host_names;
    if (!options.advertise.empty()) host_names.push_back(options.advertise);
    CHECK(listener_);
    const RestServer server{
        std::move(*listener_), std::move(routes), {options.listen, host_names}, gatekeeper_};
    const Task progress{[this](const std::stop_token& ended) {
      if (store_->is_shared()) follow_leaders_progress(*state_, name_, ended);
    }};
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

// Controllers first, so that each records a clean stop on its replicas.
void stop_volumes(std::span<AgentRunner> agents) {
  for (AgentRunner& each : agents) each.stop_serving();
  for (const bool controllers_only : {true, false}) {
    for (AgentRunner& each : agents) each.stop_processes(controllers_only);
  }
}

// No other agent can have a local node's name, so there is none to wait for. A folder that was not there at
// all has been deleted: the mount point of a missing disk would be there.
Result<void> register_local_node(ClusterState& state, const v1::RegisterNodeRequest& request, bool is_new) {
  const ClusterState::View after = TRY(state.update([&](const Records& records, Changes& changes) {
    NodeViews all_gone;
    for (const auto& [name, node] : records.nodes) all_gone.set(name, {Liveness::kGone});
    return register_disk({World{records, all_gone}, changes}, request,
                         is_new || records.settings.accept_new_disks());
  }));
  return check_accepted(*after, request);
}

void await_local_nodes(const Api& api, std::span<const AgentRunner> agents, const std::stop_token& stop) {
  const auto is_awaited = [&api](const AgentRunner& agent) {
    return agent.is_accepted() && !World{*api.state.view(), *api.node_views()}.is_ready(agent.name());
  };
  const Clock::time_point deadline = Clock::now() + kLocalNodeTimeout;
  while (std::ranges::any_of(agents, is_awaited) && Clock::now() < deadline &&
         sleep_until(Clock::now() + std::chrono::milliseconds{2}, stop)) {
  }
}

Result<void> run_local_manager(const LocalClusterOptions& options, std::vector<AgentRunner>& agents,
                               const std::stop_token& stop) {
  Manager manager;
  TRY(manager.open(options.manager, stop));
  ClusterState& state = manager.api().state;
  for (;;) {
    const std::string name = fmt::format("node-{}", agents.size() + 1);
    const std::string folder = options.data_directory + "/" + name;
    std::error_code ignored;
    const bool is_new = !std::filesystem::exists(folder, ignored);
    // A node that an earlier run has made stays, since it may hold replicas.
    if (is_new && agents.size() >= options.nodes) break;
    AgentRunner& agent = agents.emplace_back(AgentOptions{name, folder}, HostPort{AgentOptions{}.host, 0});
    TRY(agent.start());
    TRY(agent.keep_registered(
        [&](const auto& request) { return register_local_node(state, request, is_new); }));
  }
  manager.reconcile();
  await_local_nodes(manager.api(), agents, stop);
  const std::jthread registrar{[&](const std::stop_token& ended) {
    while (sleep_until(Clock::now() + kRegistrationRetryPause, ended)) {
      for (AgentRunner& agent : agents)
        log_if_failed(agent.keep_registered(
            [&](const auto& request) { return register_local_node(state, request, false); }));
    }
  }};
  manager.serve_until(options.manager, stop);
  return {};
}

AgentRunner::Register registration_with(const ManagerClient& manager) {
  return [hasty = manager.with_retry_timeout({})](const v1::RegisterNodeRequest& request) -> Result<void> {
    TRY(hasty.post<v1::Nothing>("/v1/nodes", request));
    return {};
  };
}

// A manager that does not answer must not hold up the stop.
void sign_off(AgentRunner& agent, const ManagerClient& manager) {
  std::stop_source timed_out;
  const std::jthread timer{[&timed_out](const std::stop_token& ended) {
    if (sleep_until(Clock::now() + kSignOffTimeout, ended)) timed_out.request_stop();
  }};
  agent.sign_off(registration_with(manager.until(timed_out.get_token())));
}

}  // namespace

Result<void> run_manager(const ManagerOptions& options, const std::stop_token& stop) {
  Manager manager;
  TRY(manager.open(options, stop));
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
  AgentRunner agent{options.agent, options.listen, options.zone};
  TRY(agent.start());
  log_info("the agent of {} is listening on {}", options.agent.name, options.listen.text());
  for (Duration pause{}; sleep_until(Clock::now() + pause, manager.stop()); pause = kRegistrationRetryPause)
    TRY(agent.keep_registered(registration_with(manager)));
  if (options.stop_volumes) stop_volumes({&agent, 1});
  sign_off(agent, manager);
  return {};
}

Result<void> run_local_cluster(LocalClusterOptions options, const std::stop_token& stop) {
  set_log_subject_of_process({.job = "manager"});
  options.manager.store = "sqlite:" + options.data_directory + "/manager.db";
  std::vector<AgentRunner> agents;
  Result<void> outcome = run_local_manager(options, agents, stop);
  stop_volumes(agents);
  return outcome;
}

}  // namespace drover
