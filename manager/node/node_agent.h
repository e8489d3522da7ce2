#pragma once

#include "manager/node/image_store.h"
#include "manager/node/process_table.h"
#include "manager/node/replica_store.h"
#include "manager/store/ballast.h"
#include "proto/manager.pb.h"

namespace drover {

struct AgentOptions {
  std::string name;
  std::string data_directory;
  // Where its replicas and controllers listen, and how other nodes reach them.
  std::string host = "127.0.0.1";
  bool insecure = false;
  // Each process takes ten of these. They lie below the kernel's ephemeral ports.
  std::uint16_t first_port = 10000;
  std::uint16_t last_port = 31999;
  // By default, the drover-engine beside this program.
  std::string engine_program;
  // If not empty, the folder of the cgroup that its processes run in.
  std::string cgroup;
};

// One data directory, and the processes that serve from it. It does what it is told and reports what is; it
// deletes nothing unless it is given the name. proto/node.proto describes the calls. Safe from any thread.
class NodeAgent {
 public:
  static Result<std::unique_ptr<NodeAgent>> open(AgentOptions options);
  NodeAgent(AgentOptions options, std::unique_ptr<DataDirectory> directory);

  const std::string& disk_id() const { return directory_->disk_id(); }
  DataDirectory& directory() { return *directory_; }
  ProcessTable& processes() { return processes_; }

  // While there is a reason, the agent is to take no call: the manager must not mistake its folder for the
  // node's.
  void set_refusal(std::string reason);
  Result<void> check_may_serve();

  Result<v1::NodeReport> report();
  Result<v1::NodeReport> watch(const v1::NodeVersion& known, const std::stop_token& stop);

  Result<void> create_replica(const v1::ReplicaCreateRequest& request);
  Result<void> adopt_replica(const v1::ReplicaAdoptRequest& request, const std::stop_token& stop);
  Result<void> start_process(const v1::ProcessSpec& spec);
  Result<void> stop_process(const v1::ResourceName& process);
  Result<void> discard(const v1::ResourceName& thing);
  Result<void> prepare_image(const v1::ImagePrepareRequest& request);
  Result<void> send_image(const v1::ImageSendRequest& request, const std::stop_token& stop);
  Result<v1::DataMap> map_replica(const v1::ReplicaMapRequest& request) const;

 private:
  Result<HostPort> choose_address(std::uint32_t preferred_port);
  Result<void> check_image_is_unused(const std::string& image);
  void note_change();

  const AgentOptions options_;
  const std::unique_ptr<DataDirectory> directory_;
  ReplicaStore replicas_{*directory_};
  Ballast ballast_;

  std::mutex start_mutex_;   // Held to start a process, or to take its directory away.
  std::mutex report_mutex_;  // Guards reported_.
  v1::NodeReport reported_;  // Without the disk's figures.
  std::mutex change_mutex_;  // Guards the next group.
  std::condition_variable_any changed_;
  std::uint64_t changes_ = 0;
  std::string refusal_;

  ProcessTable processes_;
  ImageStore images_;
};

}  // namespace drover
