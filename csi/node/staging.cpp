// A volume becomes a device, and for a filesystem a mount, once on each node.

#include "csi/node/node_calls.h"
#include "manager/host/formatting.h"
#include "manager/host/freeze.h"
#include "manager/host/freezer.h"
#include "manager/host/volume_mount.h"
#include "sparse/base/log.h"
#include "sparse/net/tls.h"

namespace drover {
namespace {

MountOrder order_for(const NodeCall& call, const spec::NodeStageVolumeRequest& request, const Access& access,
                     const v1::Volume& volume) {
  // A static PV's own attributes come first.
  const auto setting = [&](const char* key) -> std::string {
    if (request.volume_context().contains(key)) return request.volume_context().at(key);
    return volume.labels().contains(key) ? volume.labels().at(key) : "";
  };
  const auto& flags = request.volume_capability().mount().mount_flags();
  return {call.manager,
          volume,
          ticket_for(call.node_id),
          request.staging_target_path(),
          access.is_read_only,
          access.fs_type.empty() ? setting(kFsTypeKey) : access.fs_type,
          setting(kMkfsKey),
          {flags.begin(), flags.end()}};
}

// Gives whether it is staged as asked. Whatever is left of a dead connection or of an unfinished call goes.
Result<bool> keep_or_take_down(const NodeCall& call, const MountOrder& order, const Access& access,
                               const Device& device) {
  const std::optional<Mount> mount = mount_at(order.path);
  if (mount && !is_mount_of(*mount, device.path))
    return fail(ErrorCode::kExists, "something else is mounted at {}", order.path);
  const bool is_complete = access.is_block || mount;
  if (!is_complete || !check_works(device.path, mount)) {
    TRY(take_down(call.devices, device, order.path));
    return false;
  }
  if (!mount) return true;
  if (!access.is_block && order.accepts(mount->type, access.fs_type) &&
      (mount->is_read_only || !access.is_read_only))
    return true;
  return fail(ErrorCode::kExists, "the volume is already staged, as {}{}",
              mount->is_read_only ? "read-only " : "", mount->type);
}

Result<void> bring_up(const NodeCall& call, const MountOrder& order, const Access& access) {
  if (mount_at(order.path)) return fail(ErrorCode::kExists, "something else is mounted at {}", order.path);
  const v1::Volume& volume = order.volume;
  if (access.is_block && volume.formatting()) TRY(note_formatting(order, false));
  // A read-only mount may have to replay a journal, which must not reach the volume.
  const Device device = TRY(
      call.devices.attach(volume.name(),
                          {.size = volume.current_size(),
                           .is_read_only = access.is_read_only && access.is_block,
                           .is_scratch = access.is_read_only},
                          {call.manager, {volume.name(), volume.id(), order.ticket}, call.failover_timeout}));
  if (access.is_block) return {};
  Result<void> mounted = mount_volume(order, device);
  if (!mounted) log_if_failed(take_down(call.devices, device, order.path));
  return mounted;
}

}  // namespace

Result<spec::NodeStageVolumeResponse> serve(const NodeCall& call,
                                            const spec::NodeStageVolumeRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  TRY(check_path("staging_target_path", request.staging_target_path()));
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  TRY(stage(call, request));
  return spec::NodeStageVolumeResponse{};
}

Result<void> stage(const NodeCall& call, const spec::NodeStageVolumeRequest& request) {
  Access access = TRY(access_of(request.volume_capability()));
  // The publish context may be from before the controller last moved.
  const auto volume = TRY(call.manager.get<v1::Volume>(volume_path(request.volume_id())));
  const v1::Ticket* ticket = find_ticket(volume, ticket_for(call.node_id));
  if (ticket == nullptr)
    return fail(ErrorCode::kRefused, "the volume {} is not published to {}", request.volume_id(),
                call.node_id);
  access.is_read_only |= ticket->read_only();
  const MountOrder order = order_for(call, request, access, volume);
  const std::optional<Device> device = call.devices.find(request.volume_id());
  if (device && TRY(keep_or_take_down(call, order, access, *device))) {
    // A driver that was killed may not have come this far.
    fill_device(order, *device);
    return {};
  }
  if (volume.endpoint().empty())
    return fail(ErrorCode::kUnavailable, "the volume {} is {}: {}", request.volume_id(), volume.state(),
                volume.reason());
  if (has_tls() && !volume.endpoint().starts_with("nbds://"))
    return fail(ErrorCode::kRefused, "{} is not served with TLS; detach the volume once", volume.endpoint());
  return bring_up(call, order, access);
}

void serve_node_freezes(const NodeCall& call) {
  for (const Device& device : call.devices.all()) {
    if (const std::optional<Mount> mount = writable_filesystem_on(device)) thaw(mount->path);
  }
  serve_freezes({.manager = call.manager,
                 .client = call.node_id,
                 .find_device = std::bind_front(&NodeDevices::find, &call.devices),
                 .claim = std::bind_front(&InFlight::claim, &call.in_flight)});
}

Result<spec::NodeUnstageVolumeResponse> serve(const NodeCall& call,
                                              const spec::NodeUnstageVolumeRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  TRY(check_path("staging_target_path", request.staging_target_path()));
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  if (const std::optional<Device> device = call.devices.find(request.volume_id()))
    TRY(take_down(call.devices, *device, request.staging_target_path()));
  return spec::NodeUnstageVolumeResponse{};
}

}  // namespace drover
