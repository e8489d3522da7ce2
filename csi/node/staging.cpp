// A volume becomes a device, and for a filesystem a mount, once on each node.

#include "csi/node/staging.h"

#include <fmt/format.h>
#include <sys/stat.h>

#include <filesystem>

#include "csi/host/filesystems.h"
#include "csi/host/freeze.h"
#include "csi/host/growth.h"
#include "csi/host/mount_options.h"
#include "csi/node/formatting.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

void log_if_not_grown(const Result<void>& grown) {
  if (!grown)
    log_warning("the filesystem has not grown, and is mounted at its old size: {}", grown.error().message());
}

Result<void> prepare_ext(const std::string& device) {
  TRY(check_ext(device, ExtCheck::kIfNeeded));
  const Result<void> grown = grow_ext_before_mount(device);
  log_if_not_grown(grown);
  // A resize that fails midway marks the filesystem for a check.
  return grown ? grown : check_ext(device, ExtCheck::kIfNeeded);
}

Result<void> mount_with(const Staging& staging, const std::string& device, const std::string& type,
                        std::vector<std::string> options) {
  // A clone has its source's UUID, and XFS would refuse to mount both.
  if (type == "xfs") options.emplace_back("nouuid");
  if (staging.access.is_read_only) options.emplace_back("ro");
  return mount_filesystem(device, staging.request.staging_target_path(), kernel_driver_for(type), options);
}

Result<void> mount_volume(const Staging& staging, const std::string& device) {
  const std::string type = TRY(ensure_filesystem(staging, device));
  if (!staging.access.is_read_only && type != "xfs") TRY(prepare_ext(device));
  std::error_code ignored;
  std::filesystem::create_directories(staging.request.staging_target_path(), ignored);
  const auto& flags = staging.request.volume_capability().mount().mount_flags();
  const std::vector<std::string> options{flags.begin(), flags.end()};
  Result<void> mounted = mount_with(staging, device, type, options);

  // The class's options are meant for the class's filesystem, and a copy has its source's.
  const std::string meant_for = staging.wanted_type().empty() ? kDefaultFsType : staging.wanted_type();
  const SortedMountOptions sorted = sort_mount_options(options);
  if (mounted || type == meant_for || sorted.other_names.empty()) return mounted;
  log_warning("the volume holds {}, not {}, so these mount options are left out: {}", type, meant_for,
              printable(fmt::format("{}", fmt::join(sorted.other_names, ", "))));
  return mount_with(staging, device, type, sorted.portable);
}

// A clone may be larger than its source, and a volume may have been expanded while it was not mounted. A
// failure does not cost the mount; the volume's condition tells of it.
void fill_device(const Staging& staging, const Device& device) {
  const std::optional<Mount> mount = mount_at(staging.request.staging_target_path());
  if (mount && !mount->is_read_only) log_if_not_grown(grow_mounted(device.path, *mount));
}

Result<void> take_down(const NodeCall& call, const Device& device, const std::string& staging_path) {
  const std::optional<Mount> staged = mount_at(staging_path);
  const std::vector<Mount> mounts = NodeDevices::mounts_using(device);
  if (const auto other = std::ranges::find_if(
          mounts, [&staged](const Mount& each) { return !staged || each.path != staged->path; });
      other != mounts.end())
    return fail(ErrorCode::kRefused, "the volume is still mounted at {}", other->path);
  if (!mounts.empty()) {
    thaw(staging_path);
    TRY(unmount(staging_path));
  }
  if (call.devices.detach(device)) return {};
  // A container that started meanwhile may have a private copy of the mount, which goes with its mount point.
  if (::rmdir(staging_path.c_str()) == 0) ::mkdir(staging_path.c_str(), 0750);
  return call.devices.detach(device);
}

// Gives whether it is staged as asked. Whatever is left of a dead connection or of an unfinished call goes.
Result<bool> keep_or_take_down(const Staging& staging, const Device& device) {
  const std::string& path = staging.request.staging_target_path();
  const std::optional<Mount> mount = mount_at(path);
  if (mount && !is_mount_of(*mount, device.path))
    return fail(ErrorCode::kExists, "something else is mounted at {}", path);
  const bool is_complete = staging.access.is_block || mount;
  if (!is_complete || !check_works(device.path, mount)) {
    TRY(take_down(staging.call, device, path));
    return false;
  }
  if (!mount) return true;
  if (!staging.access.is_block && staging.accepts(mount->type, staging.access.fs_type) &&
      (mount->is_read_only || !staging.access.is_read_only))
    return true;
  return fail(ErrorCode::kExists, "the volume is already staged, as {}{}",
              mount->is_read_only ? "read-only " : "", mount->type);
}

Result<void> bring_up(const Staging& staging) {
  if (mount_at(staging.request.staging_target_path()))
    return fail(ErrorCode::kExists, "something else is mounted at {}", staging.request.staging_target_path());
  const Access& access = staging.access;
  if (access.is_block && staging.volume.formatting()) TRY(note_formatting(staging, false));
  // A read-only mount may have to replay a journal, which must not reach the volume.
  const Device device = TRY(staging.call.devices.attach(
      staging.volume.name(), {.uri = endpoint_for(staging.volume.endpoint(), staging.call.node_id),
                              .size = staging.volume.current_size(),
                              .is_read_only = access.is_read_only && access.is_block,
                              .is_scratch = access.is_read_only}));
  if (access.is_block) return {};
  Result<void> mounted = mount_volume(staging, device.path);
  if (mounted) {
    fill_device(staging, device);
  } else {
    log_if_failed(take_down(staging.call, device, staging.request.staging_target_path()));
  }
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
  Staging staging{call, request, TRY(access_of(request.volume_capability()))};
  // The publish context may be from before the controller last moved.
  staging.volume = TRY(call.manager.get<v1::Volume>(volume_path(request.volume_id())));
  const v1::Ticket* ticket = find_ticket(staging.volume, ticket_for(call.node_id));
  if (ticket == nullptr)
    return fail(ErrorCode::kRefused, "the volume {} is not published to {}", request.volume_id(),
                call.node_id);
  staging.access.is_read_only |= ticket->read_only();

  const std::optional<Device> device = call.devices.find(request.volume_id());
  if (device && TRY(keep_or_take_down(staging, *device))) {
    // A driver that was killed may not have come this far.
    fill_device(staging, *device);
    return {};
  }
  if (staging.volume.endpoint().empty())
    return fail(ErrorCode::kUnavailable, "the volume {} is {}: {}", request.volume_id(),
                staging.volume.state(), staging.volume.reason());
  return bring_up(staging);
}

Result<spec::NodeUnstageVolumeResponse> serve(const NodeCall& call,
                                              const spec::NodeUnstageVolumeRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  TRY(check_path("staging_target_path", request.staging_target_path()));
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  if (const std::optional<Device> device = call.devices.find(request.volume_id()))
    TRY(take_down(call, *device, request.staging_target_path()));
  return spec::NodeUnstageVolumeResponse{};
}

}  // namespace drover
