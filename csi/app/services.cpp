#include "csi/app/services.h"

#include "csi/app/grpc_server.h"
#include "proto/csi.grpc.pb.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

using grpc::ServerContext;
using grpc::Status;

Status to_csi_status(const Result<void>& outcome) {
  const Status status = to_status(outcome);
  if (!outcome && outcome.error().code() == ErrorCode::kUnavailable)
    return {grpc::UNAVAILABLE, status.error_message()};
  return status.error_code() == grpc::CANCELLED ? Status{grpc::ABORTED, status.error_message()} : status;
}

template <class Request>
std::string volume_in(const Request& request) {
  if constexpr (requires { request.volume_id(); }) {
    return request.volume_id();
  } else if constexpr (requires { request.source_volume_id(); }) {
    return request.source_volume_id();
  } else if constexpr (requires { request.name(); }) {
    return request.name();
  } else {
    return "";
  }
}

// Requests are never logged: their mount flags may hold secrets.
template <class Call, class Request, class Reply>
// NOLINTNEXTLINE(performance-unnecessary-value-param): a node's call changes it.
Status answer(Call call, ServerContext& context, Request request, Reply& reply) {
  if constexpr (std::is_same_v<Call, NodeCall>) request.set_volume_id(volume_name_of(request.volume_id()));
  const LogScope scope{{volume_in(request), Request::descriptor()->name()}};
  const CallerWatch caller{context};
  call.manager = call.manager.until(caller.token());
  Result<Reply> outcome = serve(call, request);
  if (outcome) {
    reply = std::move(*outcome);
    return Status::OK;
  }
  log_warning("{}", outcome.error().message());
  // On a node, what is not found or not allowed by the kernel is the driver's trouble, not the request's.
  const ErrorCode code = outcome.error().code();
  const bool is_internal = code == ErrorCode::kDenied || code == ErrorCode::kCorrupt;
  return to_csi_status(is_internal ? Error{ErrorCode::kIo, outcome.error().message()} : outcome.error());
}

// Every value of the enum that proto/csi.proto declares, but UNKNOWN.
template <class Rpc, class Reply>
Status list_capabilities(Reply& reply) {
  for (int type = 1; type <= Rpc::Type_MAX; ++type) {
    if (Rpc::Type_IsValid(type))
      reply.add_capabilities()->mutable_rpc()->set_type(static_cast<typename Rpc::Type>(type));
  }
  return Status::OK;
}

#define DROVER_SERVES(method)                                                                                \
  Status method(ServerContext* context, const spec::method##Request* request, spec::method##Response* reply) \
      override {                                                                                             \
    return answer(call_, *context, *request, *reply);                                                        \
  }

class IdentityService final : public spec::Identity::Service {
 public:
  explicit IdentityService(bool advertises_metadata) : advertises_metadata_{advertises_metadata} {}

  Status GetPluginInfo(ServerContext*, const spec::GetPluginInfoRequest*,
                       spec::GetPluginInfoResponse* reply) override {
    reply->set_name("csi.drover.io");
    reply->set_vendor_version(DROVER_VERSION);
    return Status::OK;
  }
  Status GetPluginCapabilities(ServerContext*, const spec::GetPluginCapabilitiesRequest*,
                               spec::GetPluginCapabilitiesResponse* reply) override {
    using Capability = spec::PluginCapability;
    reply->add_capabilities()->mutable_service()->set_type(Capability::Service::CONTROLLER_SERVICE);
    // It is alpha, and callers from before it, such as csi-sanity 5.2, fail on a service that they do not
    // know.
    if (advertises_metadata_)
      reply->add_capabilities()->mutable_service()->set_type(Capability::Service::SNAPSHOT_METADATA_SERVICE);
    reply->add_capabilities()->mutable_volume_expansion()->set_type(Capability::VolumeExpansion::ONLINE);
    return Status::OK;
  }
  // It says nothing of the manager: a failed probe restarts the driver, which would not help.
  Status Probe(ServerContext*, const spec::ProbeRequest*, spec::ProbeResponse* reply) override {
    reply->mutable_ready()->set_value(true);
    return Status::OK;
  }

 private:
  const bool advertises_metadata_;
};

class ControllerService final : public spec::Controller::Service {
 public:
  explicit ControllerService(ControllerCall call) : call_{std::move(call)} {}

  Status ControllerGetCapabilities(ServerContext*, const spec::ControllerGetCapabilitiesRequest*,
                                   spec::ControllerGetCapabilitiesResponse* reply) override {
    return list_capabilities<spec::ControllerServiceCapability::RPC>(*reply);
  }
  DROVER_SERVES(CreateVolume)
  DROVER_SERVES(DeleteVolume)
  DROVER_SERVES(ControllerExpandVolume)
  DROVER_SERVES(ControllerPublishVolume)
  DROVER_SERVES(ControllerUnpublishVolume)
  DROVER_SERVES(ValidateVolumeCapabilities)
  DROVER_SERVES(ControllerGetVolume)
  DROVER_SERVES(ListVolumes)
  DROVER_SERVES(GetCapacity)
  DROVER_SERVES(CreateSnapshot)
  DROVER_SERVES(DeleteSnapshot)
  DROVER_SERVES(ListSnapshots)

 private:
  const ControllerCall call_;
};

class MetadataService final : public spec::SnapshotMetadata::Service {
 public:
  explicit MetadataService(ControllerCall call) : call_{std::move(call)} {}

  Status GetMetadataAllocated(ServerContext* context, const spec::GetMetadataAllocatedRequest* request,
                              grpc::ServerWriter<spec::GetMetadataAllocatedResponse>* writer) override {
    return stream(*context, *request, *writer);
  }
  Status GetMetadataDelta(ServerContext* context, const spec::GetMetadataDeltaRequest* request,
                          grpc::ServerWriter<spec::GetMetadataDeltaResponse>* writer) override {
    return stream(*context, *request, *writer);
  }

 private:
  template <class Request, class Reply>
  Status stream(ServerContext& context, const Request& request, grpc::ServerWriter<Reply>& writer) {
    const CallerWatch caller{context};
    ControllerCall call = call_;
    call.manager = call.manager.until(caller.token());
    return to_csi_status(serve(call, request, [&writer](const Reply& reply) { return writer.Write(reply); }));
  }

  const ControllerCall call_;
};

class NodeService final : public spec::Node::Service {
 public:
  explicit NodeService(NodeCall call) : call_{std::move(call)} {}

  Status NodeGetCapabilities(ServerContext*, const spec::NodeGetCapabilitiesRequest*,
                             spec::NodeGetCapabilitiesResponse* reply) override {
    return list_capabilities<spec::NodeServiceCapability::RPC>(*reply);
  }
  Status NodeGetInfo(ServerContext*, const spec::NodeGetInfoRequest*,
                     spec::NodeGetInfoResponse* reply) override {
    reply->set_node_id(call_.node_id);
    return Status::OK;
  }
  DROVER_SERVES(NodeStageVolume)
  DROVER_SERVES(NodeUnstageVolume)
  DROVER_SERVES(NodePublishVolume)
  DROVER_SERVES(NodeUnpublishVolume)
  DROVER_SERVES(NodeGetVolumeStats)
  DROVER_SERVES(NodeExpandVolume)

 private:
  const NodeCall call_;
};

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_csi(const std::string& socket_path, const ControllerCall& controller,
                                             const NodeCall& node, bool advertises_metadata) {
  return start_local_rpc_server(
      socket_path, {std::make_shared<IdentityService>(advertises_metadata),
                    std::make_shared<ControllerService>(controller),
                    std::make_shared<MetadataService>(controller), std::make_shared<NodeService>(node)});
}

}  // namespace drover
