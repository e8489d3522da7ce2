#pragma once

#include "csi/common/ids.h"
#include "csi/common/in_flight.h"
#include "manager/client/waits.h"

// The Controller and SnapshotMetadata services. They keep no state: each call is answered from the manager.
namespace drover {

struct ControllerCall {
  // Stops when the caller gives up.
  ManagerClient manager;
  InFlight& in_flight;
  const std::string& own_node_id;
};

Result<spec::CreateVolumeResponse> serve(const ControllerCall& call,
                                         const spec::CreateVolumeRequest& request);
Result<spec::DeleteVolumeResponse> serve(const ControllerCall& call,
                                         const spec::DeleteVolumeRequest& request);
Result<spec::ControllerExpandVolumeResponse> serve(const ControllerCall& call,
                                                   const spec::ControllerExpandVolumeRequest& request);

Result<spec::ControllerPublishVolumeResponse> serve(const ControllerCall& call,
                                                    const spec::ControllerPublishVolumeRequest& request);
Result<spec::ControllerUnpublishVolumeResponse> serve(const ControllerCall& call,
                                                      const spec::ControllerUnpublishVolumeRequest& request);

Result<spec::ValidateVolumeCapabilitiesResponse> serve(
    const ControllerCall& call, const spec::ValidateVolumeCapabilitiesRequest& request);
Result<spec::ControllerGetVolumeResponse> serve(const ControllerCall& call,
                                                const spec::ControllerGetVolumeRequest& request);
Result<spec::ListVolumesResponse> serve(const ControllerCall& call, const spec::ListVolumesRequest& request);
Result<spec::ListSnapshotsResponse> serve(const ControllerCall& call,
                                          const spec::ListSnapshotsRequest& request);
Result<spec::GetCapacityResponse> serve(const ControllerCall& call, const spec::GetCapacityRequest& request);

Result<spec::CreateSnapshotResponse> serve(const ControllerCall& call,
                                           const spec::CreateSnapshotRequest& request);
Result<spec::DeleteSnapshotResponse> serve(const ControllerCall& call,
                                           const spec::DeleteSnapshotRequest& request);

// Sends one message of a stream, and says whether the caller still listens.
template <class Reply>
using Stream = std::function<bool(const Reply&)>;
Result<void> serve(const ControllerCall& call, const spec::GetMetadataAllocatedRequest& request,
                   const Stream<spec::GetMetadataAllocatedResponse>& send);
Result<void> serve(const ControllerCall& call, const spec::GetMetadataDeltaRequest& request,
                   const Stream<spec::GetMetadataDeltaResponse>& send);

}  // namespace drover
