#pragma once

#include "manager/client/manager_client.h"
#include "manager/node/node_agent.h"

// Each runs until stopped.
namespace drover {

struct ManagerOptions {
  HostPort listen{"127.0.0.1", 9500};
  // The host by which the other managers reach this one. By default that of `listen`.
  std::string advertise;
  std::string store;
  std::string store_tls_folder;
  std::string token_file;
  std::vector<std::string> host_names;
  bool insecure = false;
};
Result<void> run_manager(const ManagerOptions& options, const std::stop_token& stop);

struct AgentDaemonOptions {
  AgentOptions agent;
  HostPort listen{"127.0.0.1", 9600};
  std::string advertise;
  std::string zone;
  // Otherwise volumes go on serving, and the next agent adopts their processes.
  bool stop_volumes = false;
};
Result<void> run_agent(AgentDaemonOptions options, const ManagerClient& manager);

struct LocalClusterOptions {
  ManagerOptions manager;
  std::string data_directory;
  std::uint64_t nodes = 3;
};
// A manager and its agents in this one process. When it stops, so does every volume.
Result<void> run_local_cluster(LocalClusterOptions options, const std::stop_token& stop);

}  // namespace drover
