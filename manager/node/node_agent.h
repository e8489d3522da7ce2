#pragma once

#include "manager/node/node_reporter.h"
#include "manager/store/ballast.h"
#include "proto/manager.pb.h"

namespace drover {

// One data directory, and the replicas and controllers that serve from it. It does what it is told and
// reports what is; it deletes nothing unless it is given the name. proto/node.proto describes the calls. Safe
// from any thread.
class NodeAgent {
 public:
  static Result<std::unique_ptr<NodeAgent>> open(AgentOptions options);
  NodeAgent(AgentOptions options, std::unique_ptr<DataDirectory> directory);

  const std::string& disk_id() const { return directory_->disk_id(); }
  DataDirectory& directory() { return *directory_; }
  InstanceTable& instances() { return instances_; }
  NodeReporter& reporter() { return reporter_; }

  // While there is a reason, the agent is to take no call: the manager must not mistake its folder for the
  // node's.
  void set_refusal(std::string reason);
  Result<void> check_may_serve();

  Result<void> create_replica(const v1::ReplicaCreateRequest& request);
  Result<void> adopt_replica(const v1::ReplicaAdoptRequest& request, const std::stop_token& stop);
  Result<void> start_process(const v1::ProcessSpec& spec);
  Result<void> stop_process(const v1::ResourceName& process);
  Result<void> discard(const v1::ResourceName& resource);
  Result<void> prepare_image(const v1::ImagePrepareRequest& request);
  Result<void> send_image(const v1::ImageSendRequest& request, const std::stop_token& stop);
  Result<v1::DataMap> map_replica(const v1::ReplicaMapRequest& request) const;

 private:
  Result<v1::InstanceSpec> instance_for(const v1::ProcessSpec& process) const;
  Result<void> check_image_is_unused(const std::string& image);
  // Passes on the result of a change to `name`, which the next report then looks at.
  Result<void> having_changed(const std::string& name, Result<void> result);

  const AgentOptions options_;
  const std::unique_ptr<DataDirectory> directory_;
  ReplicaStore replicas_{*directory_};
  Ballast ballast_;

  std::mutex start_mutex_;  // Held to start an instance, or to take its directory away.
  std::mutex refusal_mutex_;
  std::string refusal_;

  PendingChanges pending_;
  InstanceTable instances_;
  ImageStore images_;
  NodeReporter reporter_{*directory_, replicas_, instances_, images_, pending_};
};

}  // namespace drover
