// A volume becomes a device, and for a filesystem a mount, once on each node.

#include <sys/stat.h>

#include <filesystem>

#include "csi/host/filesystems.h"
#include "csi/host/freeze.h"
#include "csi/node/node_calls.h"
#include "engine/nbd/nbd_client.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr Duration kNbdTimeout = std::chrono::seconds{30};

struct Staging {
  const NodeCall& call;
  const spec::NodeStageVolumeRequest& request;
  Access access;
  v1::Volume volume;

  // A static PV's own attributes come first.
  std::string setting(const char* key) const {
    if (request.volume_context().contains(key)) return request.volume_context().at(key);
    return volume.labels().contains(key) ? volume.labels().at(key) : "";
  }

  // A clone has its source's filesystem, whatever its own class would make.
  bool accepts(const std::string& found, const std::string& wanted) const {
    return wanted.empty() || wanted == found || !volume.data_source().empty() ||
           !volume.backing_image().empty();
  }
};

Result<bool> holds_data(const v1::Volume& volume) {
  const auto client = TRY(NbdClient::connect(TRY(endpoint_address(volume)), volume.name(), kNbdTimeout));
  for (Range rest{0, client->size()}; !rest.empty();) {
    std::vector<Interval> layout;
    TRY(client->run({.operation = BlockOperation::kLayout,
                     .range = rest.clipped_to(Range::at(rest.begin, 2 * kGiB)),
                     .layout = &layout}));
    if (layout.empty() || std::ranges::count(layout, IntervalKind::kData, &Interval::kind) > 0) return true;
    rest.begin = layout.back().range.end;
  }
  return false;
}

// Finding no filesystem is not enough: its superblock may be damaged, or the data may be of another kind.
Result<void> check_may_format(const Staging& staging) {
  const v1::Volume& volume = staging.volume;
  const auto refusal = [&volume](std::string_view why) {
    return fail(ErrorCode::kRefused, "the volume {} has no filesystem, and is not formatted because {}",
                volume.name(), why);
  };
  if (staging.access.is_read_only) return refusal("it is read-only");
  if (!volume.data_source().empty()) return refusal("it is a copy of " + volume.data_source());
  return !volume.formatting() && TRY(holds_data(volume)) ? refusal("it holds data") : Result<void>{};
}

Result<void> note_formatting(const Staging& staging, bool is_formatting) {
  v1::UpdateVolumeRequest order;
  order.set_formatting(is_formatting);
  // A node that has been given up must not mark what another has written since.
  order.set_ticket(ticket_for(staging.call.node_id));
  TRY(staging.call.manager.patch<v1::Volume>(volume_path(staging.volume.name()), order));
  return {};
}

// Gives the filesystem's type. The manager remembers an mkfs that has not finished, whose remains may be
// formatted over.
Result<std::string> ensure_filesystem(const Staging& staging, const std::string& device) {
  std::string found = staging.volume.formatting() ? "" : TRY(probe_content(device));
  std::string wanted = staging.access.fs_type.empty() ? staging.setting(kFsTypeKey) : staging.access.fs_type;
  TRY(check_fs_type(wanted));
  if (!found.empty()) {
    if (check_fs_type(found) && staging.accepts(found, wanted)) return found;
    return fail(ErrorCode::kRefused, "the volume {} holds {}, not {}", staging.volume.name(), found,
                wanted.empty() ? "ext4 or xfs" : wanted);
  }
  TRY(check_may_format(staging));
  if (wanted.empty()) wanted = "ext4";
  const std::vector<std::string> arguments =
      TRY(split_arguments(staging.setting(kMkfsKey)).while_doing(kMkfsKey));
  TRY(note_formatting(staging, true));
  TRY(make_filesystem(device, wanted, arguments));
  TRY(note_formatting(staging, false));
  return wanted;
}

Result<void> mount_volume(const Staging& staging, const std::string& device) {
  const std::string& path = staging.request.staging_target_path();
  const std::string type = TRY(ensure_filesystem(staging, device));
  const auto& flags = staging.request.volume_capability().mount().mount_flags();
  std::vector<std::string> options{flags.begin(), flags.end()};
  // A clone has its source's UUID, and XFS would refuse to mount both.
  if (type == "xfs") options.emplace_back("nouuid");
  if (staging.access.is_read_only) options.emplace_back("ro");
  if (!staging.access.is_read_only) TRY(prepare_for_mount(device, type));
  std::error_code ignored;
  std::filesystem::create_directories(path, ignored);
  return mount_filesystem(device, path, type, options);
}

// A clone may be larger than its source, and a volume may have been expanded while it was not mounted.
Result<void> fill_device(const Staging& staging, const Device& device) {
  const std::optional<Mount> mount = mount_at(staging.request.staging_target_path());
  if (!mount || mount->is_read_only) return {};
  return grow_mounted(device.path, mount->path, mount->type);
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
  if (mounted) mounted = fill_device(staging, device);
  if (!mounted) log_if_failed(take_down(staging.call, device, staging.request.staging_target_path()));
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
    log_if_failed(fill_device(staging, *device));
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
