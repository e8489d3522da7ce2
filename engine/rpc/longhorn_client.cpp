#include "engine/rpc/longhorn_client.h"

#include "engine/rpc/rpc_peer.h"

namespace drover::longhorn {
namespace {

constexpr int kSyncAgentPortOffset = 2;
// None: a rate limit holds requests back, and our receiver has timeouts of its own.
constexpr int kHttpTimeoutSeconds = 0;

}  // namespace

Result<ptypes::Replica> get_replica(const HostPort& replica, const std::stop_token& stop) {
  const RpcPeer peer{"Longhorn replica", replica, KeepAlive::kOff};
  return TRY(peer.query<ptypes::ReplicaGetResponse>(
                 {"ptypes.ReplicaService.ReplicaGet", google::protobuf::Empty{}, stop, kQueryDeadline}))
      .replica();
}

Result<void> export_volume(const HostPort& replica, const std::string& snapshot, const HostPort& receiver,
                           const std::stop_token& stop) {
  ptypes::VolumeExportRequest request;
  request.set_snapshot_file_name(snapshot);
  request.set_host(receiver.host);
  request.set_port(receiver.port);
  request.set_export_backing_image_if_exist(true);
  request.set_file_sync_http_client_timeout(kHttpTimeoutSeconds);
  const RpcPeer peer{"Longhorn sync agent", replica.with_port_offset(kSyncAgentPortOffset), KeepAlive::kOff};
  return peer.command({"ptypes.SyncAgentService.VolumeExport", request, stop});
}

}  // namespace drover::longhorn
