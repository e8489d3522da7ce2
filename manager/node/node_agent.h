#pragma once

#include <set>

#include "manager/node/image_shelf.h"
#include "manager/node/process_table.h"
#include "proto/manager.pb.h"
#include "sparse/disk/file_system.h"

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
  explicit NodeAgent(AgentOptions options);

  const std::string& disk_id() const { return disk_id_; }
  ProcessTable& processes() { return processes_; }

  Result<v1::NodeReport> report();
  Result<v1::NodeReport> watch(const v1::NodeVersion& known, const std::stop_token& stop);

  Result<void> create_replica(const v1::ReplicaCreateRequest& request);
  Result<void> start_process(const v1::ProcessSpec& spec);
  Result<void> stop_process(const v1::ThingName& process);
  Result<void> discard(const v1::ThingName& thing);
  Result<void> prepare_image(const v1::ImagePrepareRequest& request);
  Result<void> send_image(const v1::ImageSendRequest& request, const std::stop_token& stop);
  Result<v1::DataMap> map_replica(const v1::ReplicaMapRequest& request) const;

 private:
  Result<void> claim_directory();
  Result<void> empty_trash() const;
  Result<HostPort> choose_address(std::uint32_t preferred_port);
  std::string replica_directory(const std::string& name) const;
  void note_change();

  const AgentOptions options_;
  std::string disk_id_;
  std::unique_ptr<FileLock> directory_lock_;

  std::mutex start_mutex_;   // Held to start a process, or to take its directory away.
  std::mutex report_mutex_;  // Guards the next group.
  v1::NodeReport reported_;  // Without the disk's figures.
  std::set<std::string> being_removed_;
  std::mutex change_mutex_;  // Guards the next group.
  std::condition_variable_any changed_;
  std::uint64_t changes_ = 0;

  ProcessTable processes_;
  ImageShelf images_;
};

}  // namespace drover
