// A staged volume is bound to each path at which a pod wants it.

#include <fcntl.h>

#include <filesystem>

#include "csi/node/node_calls.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

Result<void> make_target(const std::string& path, bool is_file) {
  std::error_code error;
  stdfs::create_directories(is_file ? stdfs::path{path}.parent_path() : stdfs::path{path}, error);
  if (error) return fail_errno(error.value(), "make {}", path);
  if (is_file && !Fd{::open(path.c_str(), O_CREAT | O_RDONLY | O_NOFOLLOW | O_CLOEXEC, 0600)})
    return fail_errno(errno, "make {}", path);
  return {};
}

// kubelet does not stage again for a pod that takes another's place on the same node.
Result<void> restage_if_broken(const NodeCall& call, const spec::NodePublishVolumeRequest& request) {
  if (request.staging_target_path().empty() || mount_at(request.target_path())) return {};
  TRY(check_path("staging_target_path", request.staging_target_path()));
  const std::optional<Device> device = call.devices.find(request.volume_id());
  if (device && check_works(device->path, mount_at(request.staging_target_path()))) return {};
  spec::NodeStageVolumeRequest again;
  again.set_volume_id(request.volume_id());
  again.set_staging_target_path(request.staging_target_path());
  *again.mutable_volume_capability() = request.volume_capability();
  *again.mutable_volume_context() = request.volume_context();
  return stage(call, again).while_doing("stage the volume again");
}

}  // namespace

Result<spec::NodePublishVolumeResponse> serve(const NodeCall& call,
                                              const spec::NodePublishVolumeRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  TRY(check_path("target_path", request.target_path()));
  const Access access = TRY(access_of(request.volume_capability()));
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  TRY(restage_if_broken(call, request));
  const std::optional<Device> device = call.devices.find(request.volume_id());
  const std::optional<Mount> staged = mount_at(request.staging_target_path());
  const bool has_filesystem = device && staged && is_mount_of(*staged, device->path);
  if (!device || request.staging_target_path().empty() || has_filesystem == access.is_block) {
    return fail(ErrorCode::kRefused, "the volume {} is not staged as {}", request.volume_id(),
                access.is_block ? "a block device" : "a filesystem at staging_target_path");
  }
  const bool is_read_only = request.readonly() || access.is_read_only || (staged && staged->is_read_only) ||
                            is_read_only_device(device->path);

  if (const std::optional<Mount> existing = mount_at(request.target_path())) {
    if (NodeDevices::is_using(*existing, *device) && existing->is_read_only == is_read_only)
      return spec::NodePublishVolumeResponse{};
    return fail(ErrorCode::kExists, "{} is already mounted, in another way", request.target_path());
  }
  for (const Mount& other : NodeDevices::mounts_using(*device)) {
    if (access.allows_one_target && (!staged || other.path != staged->path))
      return fail(ErrorCode::kRefused, "the volume may have one writer, and is published at {}", other.path);
  }
  TRY(make_target(request.target_path(), access.is_block));
  std::string source = access.is_block ? device->path : request.staging_target_path();
  if (access.is_block && is_read_only) source = TRY(NodeDevices::read_only_view(*device));
  TRY(bind_mount(source, request.target_path(), is_read_only));
  return spec::NodePublishVolumeResponse{};
}

Result<spec::NodeUnpublishVolumeResponse> serve(const NodeCall& call,
                                                const spec::NodeUnpublishVolumeRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  TRY(check_path("target_path", request.target_path()));
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  const std::string& path = request.target_path();
  const std::optional<Device> device = call.devices.find(request.volume_id());
  while (const std::optional<Mount> mount = mount_at(path)) {
    // A device's file stays bound even if the device has been taken away.
    const bool is_ours = device ? NodeDevices::is_using(*mount, *device)
                                : mount->root.starts_with("/nbd") || mount->root.starts_with("/loop");
    if (!is_ours)
      return fail(ErrorCode::kRefused, "what is mounted at {} is not the volume {}", path,
                  request.volume_id());
    TRY(unmount(path));
  }
  // Only what a publish makes: an empty file or folder.
  std::error_code error;
  if (stdfs::exists(stdfs::symlink_status(path, error)) && stdfs::is_empty(path, error) &&
      !stdfs::remove(path, error) && error)
    return fail_errno(error.value(), "remove {}", path);
  return spec::NodeUnpublishVolumeResponse{};
}

}  // namespace drover
