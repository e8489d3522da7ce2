#include "manager/host/local_volumes.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <filesystem>

#include "manager/frontend/front_end_tickets.h"
#include "manager/host/formatting.h"
#include "manager/host/helper_process.h"
#include "manager/host/volume_mount.h"
#include "manager/messages/names.h"
#include "manager/messages/volumes.h"
#include "manager/messages/words.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

// No CSI node has a line break in its id.
constexpr const char* kDeviceOwner = "host\n";

// Two clusters may have volumes of one name, and a deleted volume's device may be left.
std::string device_name_for(const v1::Volume& volume) { return volume.name() + "@" + volume.id(); }

TicketRef ticket_behind(const NodeDevices& devices, const Device& device) {
  const std::string name = devices.name_of(device);
  const std::size_t at = std::min(name.find('@'), name.size());
  return {name.substr(0, at), name.substr(std::min(at + 1, name.size())), own_mount_ticket()};
}

// One command at a time for each name.
Result<Fd> lock_volume(const std::string& volume) {
  if (::geteuid() != 0)
    return fail(ErrorCode::kDenied, "block devices need root; `drover volume connect` does not");
  std::error_code ignored;
  stdfs::create_directories(kWorkDirectory, ignored);
  Fd file = TRY(open_descriptor(kWorkDirectory + volume + ".lock", O_RDWR | O_CREAT));
  if (::flock(file.get(), LOCK_EX) != 0) return fail_errno(errno, "lock {}", volume);
  return file;
}

Result<void> release(const ManagerClient& manager, const TicketRef& held) {
  const Result<v1::Volume> volume = get_live_volume(manager, held);
  if (!volume) return volume.error().code() == ErrorCode::kNotFound ? Result<void>{} : volume.error();
  if (find_ticket(*volume, held.ticket) == nullptr) return {};
  const Result<v1::Volume> detached =
      VolumeWaits{manager, TRY(release_ticket(manager, held.volume, held.ticket))}.detached();
  return detached || detached.error().code() == ErrorCode::kNotFound ? Result<void>{} : detached.error();
}

// A ticket that is left from before a reboot may be for another kind of use.
Result<v1::Volume> attach_for_device(const ManagerClient& manager, const LocalVolumeOptions& options,
                                     const v1::Volume& known) {
  v1::AttachRequest request;
  request.set_type(word::kMount);
  request.set_ticket(own_mount_ticket());
  request.set_node(options.node);
  request.set_read_only(options.is_read_only || is_shallow(known));
  request.set_shared(request.read_only());
  if (const v1::Ticket* earlier = find_ticket(known, request.ticket());
      earlier != nullptr && earlier->read_only() != request.read_only())
    TRY(release_ticket(manager, known.name(), request.ticket()));
  const v1::Volume volume = TRY(take_ticket(manager, known.name(), request));
  return VolumeWaits{manager, volume, options.on_waiting}.attached(request.ticket());
}

// What a map and a mount have in common.
class DeviceSetup {
 public:
  static Result<DeviceSetup> begin(const ManagerClient& manager, const LocalVolumeOptions& options) {
    Fd lock = TRY(lock_volume(options.volume));
    NodeDevices devices{kDeviceOwner, TRY(uses_kernel_nbd(options.devices)), ""};
    auto volume = TRY(manager.get<v1::Volume>(volume_path(options.volume)));
    return DeviceSetup{manager, options, std::move(lock), std::move(devices), std::move(volume)};
  }

  bool is_read_only() const { return options.is_read_only || is_shallow(volume); }
  TicketRef held() const { return {volume.name(), volume.id(), own_mount_ticket()}; }

  // The device that an earlier command has left, if it works. One that does not is taken down.
  Result<std::optional<Device>> find_working_device() const {
    std::optional<Device> device = devices.find(device_name_for(volume));
    if (!device) return device;
    const v1::Ticket* ticket = find_ticket(volume, own_mount_ticket());
    const std::optional<Mount> mount = own_mount_of(*device);
    if (ticket == nullptr || !check_works(device->path, mount)) {
      if (!mount) TRY(check_is_closed(device->path).while_doing("the volume's earlier device has failed"));
      TRY(take_down(devices, *device, mount ? mount->path : "")
              .while_doing("the volume's earlier device has failed"));
      return std::nullopt;
    }
    if (ticket->read_only() == is_read_only()) return device;
    return fail(ErrorCode::kExists, "the volume {} is already mapped or mounted {}, as {}; unmount it first",
                volume.name(), ticket->read_only() ? "read-only" : "for writing", device->path);
  }

  // Whatever `use` fails at, nothing of the command is left.
  Result<Device> attach(bool is_for_filesystem, const std::function<Result<void>(const Device&)>& use) {
    Result<Device> device = attach_device(is_for_filesystem);
    const Result<void> used = device ? use(*device) : device.error();
    if (used) return device;
    const Result<void> taken_down = device ? take_down(devices, *device, options.directory) : Result<void>{};
    log_if_failed(taken_down ? release(manager.until({}), held()) : taken_down);
    return used.error();
  }

  std::optional<Mount> own_mount_of(const Device& device) const {
    const std::optional<Mount> mount = options.directory.empty() ? std::nullopt : mount_at(options.directory);
    return mount && is_mount_of(*mount, device.path) ? mount : std::nullopt;
  }

  MountOrder mount_order() const {
    return {manager,         volume, own_mount_ticket(),   options.directory, is_read_only(),
            options.fs_type, "",     options.mount_options};
  }

  Result<Device> attach_device(bool is_for_filesystem) {
    volume = TRY(attach_for_device(manager, options, volume));
    // A read-only mount may have to replay a journal, which must not reach the volume.
    return devices.attach(device_name_for(volume),
                          {.size = volume.current_size(),
                           .is_read_only = is_read_only() && !is_for_filesystem,
                           .is_scratch = is_read_only() && is_for_filesystem},
                          {manager, held(), options.failover_timeout, true});
  }

  const ManagerClient& manager;
  const LocalVolumeOptions& options;
  Fd lock;
  NodeDevices devices;
  v1::Volume volume;
};

Result<std::optional<Device>> find_by_name(const ManagerClient& manager, const NodeDevices& devices,
                                           const std::string& volume) {
  std::vector<Device> named = devices.all();
  std::erase_if(named, [&](const Device& each) { return ticket_behind(devices, each).volume != volume; });
  if (named.empty()) return std::nullopt;
  const auto present = manager.with_retry_timeout({}).get<v1::Volume>(volume_path(volume));
  if (!present && present.error().code() != ErrorCode::kNotFound) {
    if (named.size() == 1) return named.front();
    return present.error().while_doing("several devices are of a volume named " + volume);
  }
  if (std::optional<Device> own = present ? devices.find(device_name_for(*present)) : std::nullopt)
    return own;
  // A deleted volume's device has failed. One that works is of another cluster.
  std::erase_if(named,
                [](const Device& each) { return static_cast<bool>(check_works(each.path, std::nullopt)); });
  return named.empty() ? std::nullopt : std::optional{named.front()};
}

Result<Released> take_down_and_release(const ManagerClient& manager, const std::string& volume,
                                       std::optional<Device> device, bool may_unmount) {
  const Fd lock = TRY(lock_volume(volume));
  const NodeDevices devices{kDeviceOwner, false, ""};
  device = device ? devices.find_by_tag(device->tag) : TRY(find_by_name(manager, devices, volume));
  if (!device) {
    // The ticket is left after a reboot, or after a command that could not reach the manager.
    const Result<v1::Volume> known = manager.get<v1::Volume>(volume_path(volume));
    if (known) TRY(release(manager, {volume, known->id(), own_mount_ticket()}));
    if (!known && known.error().code() != ErrorCode::kNotFound) return known.error();
    return Released{volume};
  }
  const std::vector<Mount> mounts = mounts_of(device->path);
  if (mounts.empty()) TRY(check_is_closed(device->path));
  TRY(take_down(devices, *device, may_unmount && !mounts.empty() ? mounts.front().path : ""));
  TRY(release(manager, ticket_behind(devices, *device))
          .while_doing(fmt::format(
              "{} is released, but its ticket stays until `drover volume unmap {}` reaches the manager",
              device->path, volume)));
  return Released{volume, device->path};
}

}  // namespace

Result<std::string> map_volume(const ManagerClient& manager, const LocalVolumeOptions& options) {
  DeviceSetup setup = TRY(DeviceSetup::begin(manager, options));
  // What a user may write is no remains of an mkfs.
  const auto end_formatting = [&setup](const Device& /*device*/) {
    return setup.volume.formatting() && !setup.is_read_only() ? note_formatting(setup.mount_order(), false)
                                                              : Result<void>{};
  };
  const std::optional<Device> device = TRY(setup.find_working_device());
  if (!device) return TRY(setup.attach(false, end_formatting)).path;
  TRY(end_formatting(*device));
  return device->path;
}

Result<std::string> mount_local_volume(const ManagerClient& manager, const LocalVolumeOptions& options) {
  DeviceSetup setup = TRY(DeviceSetup::begin(manager, options));
  const std::optional<Device> device = TRY(setup.find_working_device());
  if (const std::optional<Mount> mount = device ? setup.own_mount_of(*device) : std::nullopt) {
    if (!options.mount_options.empty())
      log_warning("{} is already mounted, and keeps its options; unmount it to change them", options.volume);
    if (setup.mount_order().accepts(mount->type, options.fs_type)) return device->path;
    return fail(ErrorCode::kExists, "the volume {} is already mounted there, as {}", options.volume,
                mount->type);
  }
  if (mount_at(options.directory))
    return fail(ErrorCode::kExists, "something else is mounted at {}", options.directory);
  const auto mount = [&setup](const Device& attached) { return mount_volume(setup.mount_order(), attached); };
  if (!device) return TRY(setup.attach(true, mount)).path;
  if (const std::vector<Mount> mounts = mounts_of(device->path); !mounts.empty())
    return fail(ErrorCode::kExists, "the volume {} is already mounted at {}", options.volume,
                mounts.front().path);
  if (is_read_only_device(device->path))
    return fail(ErrorCode::kExists, "the volume {} is mapped read-only, as {}; unmap it first",
                options.volume, device->path);
  // What is cached for the device would not show in the search for data.
  TRY(sync_device(device->path));
  TRY(mount(*device));
  return device->path;
}

Result<Released> unmap_volume(const ManagerClient& manager, const std::string& volume) {
  return take_down_and_release(manager, volume, std::nullopt, false);
}

Result<Released> unmount_local_volume(const ManagerClient& manager, const std::string& volume_or_directory) {
  const NodeDevices devices{kDeviceOwner, false, ""};
  const bool may_be_name = static_cast<bool>(check_record_name(volume_or_directory));
  const std::optional<Mount> mount = mount_at(resolve_mount_point(volume_or_directory));
  std::optional<Device> at_directory;
  for (const Device& device : devices.all()) {
    if (may_be_name && ticket_behind(devices, device).volume == volume_or_directory)
      return take_down_and_release(manager, volume_or_directory, std::nullopt, true);
    if (mount && is_mount_of(*mount, device.path)) at_directory = device;
  }
  if (at_directory)
    return take_down_and_release(manager, ticket_behind(devices, *at_directory).volume, at_directory, true);
  if (may_be_name) return take_down_and_release(manager, volume_or_directory, std::nullopt, true);
  if (mount)
    return fail(ErrorCode::kRefused, "what is mounted at {} is not a volume of `drover volume mount`",
                mount->path);
  return Released{};
}

}  // namespace drover
