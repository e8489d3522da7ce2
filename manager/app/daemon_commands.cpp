#include <filesystem>

#include "manager/app/commands.h"
#include "manager/app/daemons.h"
#include "manager/store/open_store.h"
#include "sparse/base/text.h"
#include "sparse/net/allowed_paths.h"

namespace drover {
namespace {

constexpr std::uint64_t kMaxLocalNodes = 64;

// Through the environment, which replicas inherit.
void add_allowed_paths(const Command& command) {
  const auto allow = [](const std::string& folder) -> Result<void> {
    if (folder.empty() || folder.find(':') != std::string::npos)
      return fail(ErrorCode::kInvalid, "it may not be empty, or hold a colon");
    const char* earlier = std::getenv(kAllowedPathsVariable);
    std::error_code ignored;
    const std::string all = fmt::format("{}:{}", earlier == nullptr ? "" : earlier,
                                        std::filesystem::absolute(folder, ignored).string());
    ::setenv(kAllowedPathsVariable, all.c_str(), 1);
    return {};
  };
  command.values("--allow-path", "DIR", allow,
                 "A backup target may name files in this folder, and then in no other; may be repeated");
}

void add_manager_flags(const Command& command, ManagerOptions& options) {
  command.address("--listen", options.listen, "Where to serve REST");
  const auto add_host_name = [&options](const std::string& name) -> Result<void> {
    options.host_names.push_back(TRY(make_host_port(name, 1)).host);
    return {};
  };
  command.values("--host-name", "NAME", add_host_name,
                 "Another name by which clients reach it; may be repeated");
  command.text("--tokens", "FILE", options.token_file,
               "Bearer tokens: lines of admin or read-only, and a token");
  add_allowed_paths(command);
  command.insecure(options.insecure);
}

void declare_up(const Command& root) {
  const auto options = std::make_shared<LocalClusterOptions>();
  const Command command = root.subcommand("up", "Run a manager and its nodes on this machine");
  command.text("--data-dir", "DIR", options->data_directory, "Holds everything; it is made if need be")
      .required();
  command.count("--nodes", options->nodes, kMaxLocalNodes, "How many nodes");
  add_manager_flags(command, options->manager);
  command.examples({"drover up --data-dir data"});
  command.runs([options](const std::stop_token& stop) { return run_local_cluster(*options, stop); });
}

void declare_manager(const Command& root) {
  const auto options = std::make_shared<ManagerOptions>();
  const Command command = root.subcommand("manager", "Run a cluster's manager");
  command.text("--store", "STORE", options->store, kStoreForms).required();
  command.text("--store-tls-dir", "DIR", options->store_tls_folder, kStoreTlsHelp);
  command.text("--advertise", "HOST", options->advertise,
               "The address by which other managers reach this one (default: that of --listen)");
  add_manager_flags(command, *options);
  command.examples(
      {"drover manager --listen 127.0.0.1:9500 --store sqlite:manager.db",
       "drover manager --listen 0.0.0.0:9500 --tls-dir certs/node --store etcd://etcd-1:2379,etcd-2:2379"});
  command.runs([options](const std::stop_token& stop) { return run_manager(*options, stop); });
}

Result<void> set_ports(AgentOptions& options, const std::string& text) {
  const std::size_t dash = text.find('-');
  const auto first = parse_unsigned(text.substr(0, dash));
  const auto last = dash == std::string::npos ? std::nullopt : parse_unsigned(text.substr(dash + 1));
  if (!first || !last || *first == 0 || *last > UINT16_MAX || *first > *last || *last - *first < 9)
    return fail(ErrorCode::kInvalid, "{} is not a range of ten ports or more, like 10000-31999", quote(text));
  options.first_port = static_cast<std::uint16_t>(*first);
  options.last_port = static_cast<std::uint16_t>(*last);
  return {};
}

void declare_agent(const Command& root, const Session& session) {
  const auto options = std::make_shared<AgentDaemonOptions>();
  const Command command =
      root.subcommand("agent", "Run a node: keep replicas in a folder, and start their processes");
  add_name(command, "--name", options->agent.name, "The node's name").required();
  command
      .text("--data-dir", "DIR", options->agent.data_directory, "Holds the replicas; it is made if need be")
      .required();
  command.address("--listen", options->listen, "Where the manager calls it");
  command.text("--advertise", "HOST", options->advertise,
               "The address by which others reach this node (default: that of --listen)");
  add_name(command, "--zone", options->zone, "Replicas are spread over zones");
  add_port_range(command, options->agent);
  command.text("--process-cgroup", "DIR", options->agent.cgroup,
               "Run them in this cgroup, so that they outlive the agent's container");
  command.flag("--stop-volumes", options->stop_volumes, "On SIGTERM, stop its replicas and controllers too");
  add_allowed_paths(command);
  command.insecure(options->agent.insecure);
  command.examples(
      {"drover agent --name a --data-dir a-data --listen 127.0.0.1:9600 --manager http://127.0.0.1:9500"});
  command.runs(
      session.action([options](const ManagerClient& manager) { return run_agent(*options, manager); }));
}

}  // namespace

void add_port_range(const Command& command, AgentOptions& target) {
  command.value("--ports", "FIRST-LAST", std::bind_front(set_ports, std::ref(target)),
                "For the node's replicas and controllers, ten each (default 10000-31999)");
}

void declare_daemon_commands(const Command& root, const Session& session) {
  declare_up(root);
  declare_manager(root);
  declare_agent(root, session);
}

}  // namespace drover
