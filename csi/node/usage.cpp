// How large and how full a mounted volume is, and making it larger.

#include <sys/statvfs.h>

#include "csi/node/node_calls.h"
#include "manager/host/growth.h"

namespace drover {
namespace {

struct Placed {
  Device device;
  // Absent for a raw device.
  std::optional<Mount> filesystem;
};

Result<Placed> find_at(const NodeCall& call, const std::string& volume, const std::string& path) {
  TRY(check_volume_id(volume));
  TRY(require("volume_path", path));
  const std::optional<Device> device = call.devices.find(volume);
  const std::optional<Mount> mount = mount_at(path);
  if (!device || !mount || !NodeDevices::is_using(*mount, *device))
    return fail(ErrorCode::kNotFound, "the volume {} is not mounted at {}", volume, path);
  return Placed{*device, mount->type == "ext4" || mount->type == "xfs" ? mount : std::nullopt};
}

void add_usage(spec::NodeGetVolumeStatsResponse& response, spec::VolumeUsage::Unit unit, std::uint64_t total,
               std::uint64_t used, std::uint64_t available) {
  spec::VolumeUsage& usage = *response.add_usage();
  usage.set_unit(unit);
  usage.set_total(static_cast<std::int64_t>(total));
  usage.set_used(static_cast<std::int64_t>(used));
  usage.set_available(static_cast<std::int64_t>(available));
}

Result<void> measure(const Placed& placed, spec::NodeGetVolumeStatsResponse& response) {
  TRY(check_works(placed.device.path, placed.filesystem));
  if (!placed.filesystem) {
    add_usage(response, spec::VolumeUsage::BYTES, TRY(size_of_device(placed.device.path)), 0, 0);
    return {};
  }
  struct statvfs counts{};
  if (::statvfs(placed.filesystem->path.c_str(), &counts) != 0)
    return fail_errno(errno, "look at the filesystem");
  // Nothing can be added to a filesystem that is read-only.
  const std::uint64_t share = placed.filesystem->is_filesystem_read_only ? 0 : 1;
  add_usage(response, spec::VolumeUsage::BYTES, counts.f_blocks * counts.f_frsize,
            (counts.f_blocks - counts.f_bfree) * counts.f_frsize, share * counts.f_bavail * counts.f_frsize);
  add_usage(response, spec::VolumeUsage::INODES, counts.f_files, counts.f_files - counts.f_ffree,
            share * counts.f_ffree);
  return {};
}

Result<void> check_has_grown(const Placed& placed) {
  // A reader's filesystem is never grown.
  if (!placed.filesystem || placed.filesystem->is_filesystem_read_only ||
      !TRY(has_room_to_grow(placed.device.path, *placed.filesystem)))
    return {};
  return fail(
      ErrorCode::kIo,
      "the filesystem works, but has not grown to the volume's size; the driver's log says why, and it is "
      "tried again when the volume is next staged");
}

}  // namespace

Result<spec::NodeGetVolumeStatsResponse> serve(const NodeCall& call,
                                               const spec::NodeGetVolumeStatsRequest& request) {
  const Placed placed = TRY(find_at(call, request.volume_id(), request.volume_path()));
  spec::NodeGetVolumeStatsResponse response;
  const Result<void> measured = measure(placed, response);
  const Result<void> condition =
      measured
          ? check_has_grown(placed)
          : fail(ErrorCode::kIo, "{}; it mends when its pods are next started", measured.error().message());
  response.mutable_volume_condition()->set_abnormal(!condition);
  response.mutable_volume_condition()->set_message(condition ? "the volume answers"
                                                             : condition.error().message());
  return response;
}

Result<spec::NodeExpandVolumeResponse> serve(const NodeCall& call,
                                             const spec::NodeExpandVolumeRequest& request) {
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  const Placed placed = TRY(find_at(call, request.volume_id(), request.volume_path()));
  const std::uint64_t size =
      TRY(call.manager.get<v1::Volume>(volume_path(request.volume_id()))).current_size();
  if (std::cmp_greater(request.capacity_range().required_bytes(), size))
    return fail(ErrorCode::kUnsupported, "capacity_range: the volume has only {} bytes", size);
  TRY(call.devices.resize(placed.device, size));
  // The path that was named may be a read-only view of it.
  const std::vector<Mount> mounts = mounts_of(placed.device.path);
  const auto writable = std::ranges::find(mounts, false, &Mount::is_read_only);
  if (placed.filesystem && writable != mounts.end()) TRY(grow_mounted(placed.device.path, *writable));
  spec::NodeExpandVolumeResponse response;
  response.set_capacity_bytes(static_cast<std::int64_t>(TRY(size_of_device(placed.device.path))));
  return response;
}

}  // namespace drover
