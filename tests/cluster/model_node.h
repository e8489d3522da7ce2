#pragma once

#include "manager/node/report_log.h"
#include "proto/manager.pb.h"
#include "tests/cluster/model_controller.h"
#include "tests/cluster/model_images.h"

namespace drover {

// An agent with its disk and its data plane. Its reports come from the real ReportLog.
class ModelNode {
 public:
  ModelNode(ModelWorld& world, std::string name, std::string host);
  ~ModelNode();

  const std::string& name() const { return name_; }
  const std::string& host() const { return process_.host; }
  v1::RegisterNodeRequest registration() const;

  void start_agent();
  void stop_agent();
  // The agent reports every instance as exited, unless the node has lost power.
  void crash_data_plane(bool is_reported);

  const std::map<std::string, std::shared_ptr<ModelReplica>>& disk() const { return disk_; }
  const ModelImages& images() const { return images_; }
  // Those that have not exited.
  std::vector<std::string> running() const;

 private:
  struct Instance {
    v1::ProcessInfo info;
    std::shared_ptr<RunningReplica> replica;
    std::unique_ptr<RpcServer> replica_server;
    std::unique_ptr<ModelController> controller;
  };

  RpcService agent_service();
  template <class Request>
  void on_change(RpcService& service, const char* method, Result<void> (ModelNode::*change)(const Request&));
  v1::NodeReport report(const v1::NodeVersion& known, bool scans);
  void publish(const std::string& name);

  Result<void> create_replica(const v1::ReplicaCreateRequest& request);
  Result<void> adopt_replica(const v1::ReplicaAdoptRequest& request);
  Result<void> prepare_image(const v1::ImagePrepareRequest& request);
  Result<void> start_instance(const v1::ProcessSpec& spec);
  Result<void> start_replica(const std::string& name, Instance& instance);
  Result<void> stop_instance(const v1::ResourceName& resource);
  Result<void> discard(const v1::ResourceName& resource);
  void end(std::vector<Instance> instances);

  ModelWorld& world_;
  const std::string name_;
  const ProcessIdentity process_;
  const std::unique_ptr<RpcTransport> transport_;
  std::map<std::string, std::shared_ptr<ModelReplica>> disk_;
  ModelImages images_{world_, host()};
  std::map<std::string, Instance> instances_;
  std::uint32_t starts_ = 0;
  std::map<std::string, std::string> starting_;  // The addresses that they have been given.
  ReportLog log_{""};
  ChangeSignal changes_;
  std::unique_ptr<RpcServer> agent_;
};

}  // namespace drover
