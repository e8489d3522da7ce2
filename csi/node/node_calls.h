#pragma once

#include "csi/common/access.h"
#include "csi/common/in_flight.h"
#include "manager/client/manager_client.h"
#include "manager/host/node_devices.h"

// The Node service. Its state is the kernel's table of devices and mounts.
namespace drover {

struct NodeCall {
  ManagerClient manager;
  InFlight& in_flight;
  const std::string& node_id;
  const NodeDevices& devices;
  Duration failover_timeout = kDefaultFailoverTimeout;
};

Result<spec::NodeStageVolumeResponse> serve(const NodeCall& call,
                                            const spec::NodeStageVolumeRequest& request);
Result<spec::NodeUnstageVolumeResponse> serve(const NodeCall& call,
                                              const spec::NodeUnstageVolumeRequest& request);
Result<spec::NodePublishVolumeResponse> serve(const NodeCall& call,
                                              const spec::NodePublishVolumeRequest& request);
Result<spec::NodeUnpublishVolumeResponse> serve(const NodeCall& call,
                                                const spec::NodeUnpublishVolumeRequest& request);
Result<spec::NodeGetVolumeStatsResponse> serve(const NodeCall& call,
                                               const spec::NodeGetVolumeStatsRequest& request);
Result<spec::NodeExpandVolumeResponse> serve(const NodeCall& call,
                                             const spec::NodeExpandVolumeRequest& request);

// NodeStageVolume, for a caller that has claimed the volume.
Result<void> stage(const NodeCall& call, const spec::NodeStageVolumeRequest& request);

// Until the manager's client is stopped. It first thaws whatever an earlier driver has left frozen.
void serve_node_freezes(const NodeCall& call);

inline Result<void> check_path(std::string_view field, const std::string& path) {
  TRY(require(field, path));
  if (path.starts_with('/') && path.find('\0') == std::string::npos) return {};
  return fail(ErrorCode::kInvalid, "{}: it must be an absolute path", field);
}

}  // namespace drover
