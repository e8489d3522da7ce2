#include "manager/host/device_keeper.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>
#include <thread>

#include "engine/process/child_process.h"
#include "engine/process/ready_file.h"
#include "manager/host/block_devices.h"
#include "manager/host/freezer.h"
#include "manager/host/growth.h"
#include "manager/host/node_devices.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr Duration kSizeCheckInterval = std::chrono::milliseconds{250};

// A filesystem that was made smaller than its device stays so.
Result<void> grow(const NodeDevices& devices, const Device& device, std::uint64_t size) {
  if (TRY(size_of_device(device.path)) >= size) return {};
  const std::optional<Mount> mount = writable_filesystem_on(device);
  const bool fills_device = mount && !TRY(has_room_to_grow(device.path, *mount));
  TRY(devices.resize(device, size));
  log_info("{} has grown to {}", device.path, format_size(size));
  return fills_device ? grow_mounted(device.path, *mount) : Result<void>{};
}

void follow_size(const NodeDevices& devices, const KeeperOptions& options, const std::stop_token& stop) {
  for (std::uint64_t followed = 0; sleep_until(monotonic_now() + kSizeCheckInterval, stop);) {
    std::uint64_t size = 0;
    std::ifstream{options.front_end.size()} >> size;
    const std::optional<Device> device = size > followed ? devices.find_by_tag(options.tag) : std::nullopt;
    if (!device) continue;
    followed = size;
    log_if_failed(grow(devices, *device, size).while_doing("follow an expansion"));
  }
}

// When the machine shuts down, this process and the front end may be told to stop before anything unmounts.
void sync_on_stop(const NodeDevices& devices, const std::string& tag) {
  const std::optional<Device> device = devices.find_by_tag(tag);
  if (!device) return;
  const std::optional<Mount> mount = writable_filesystem_on(*device);
  if (const Result<Fd> root = open_descriptor(mount ? mount->path : "", O_RDONLY | O_DIRECTORY))
    ::syncfs(root->get());
  log_if_failed(sync_device(device->path));
}

void await_end_of(const ChildProcess& process) {
  pollfd watched{.fd = process.descriptor(), .events = POLLIN};
  while (::poll(&watched, 1, -1) <= 0) {
  }
}

}  // namespace

Result<void> run_device_keeper(const ManagerClient& manager, const KeeperOptions& options) {
  set_log_subject_of_process({options.held.volume, "keeper"});
  const std::optional<ChildProcess> front_end = TRY(ChildProcess::adopt(options.front_end.lock()));
  if (!front_end) return fail(ErrorCode::kUnavailable, "the front end has ended");
  const NodeDevices devices{"", false, ""};
  const NestedStop ended{manager.stop()};
  const auto find_device = [&](const std::string& volume) {
    return volume == options.held.volume ? devices.find_by_tag(options.tag) : std::nullopt;
  };
  std::vector<std::jthread> duties;
  if (options.is_standalone) {
    duties.emplace_back([&] {
      follow_size(devices, options, ended.token());
      if (manager.stop().stop_requested()) sync_on_stop(devices, options.tag);
    });
    duties.emplace_back([&] {
      serve_freezes({manager.until(ended.token()), options.held.ticket, options.held.volume, find_device});
    });
  }
  const Result<void> announced = ReadyFile{keeper_folder_in(options.front_end).ready()}.create();
  if (announced) await_end_of(*front_end);
  ended.source().request_stop();
  TRY(announced);
  std::error_code error;
  if (!std::filesystem::exists(options.front_end.ready(), error)) {
    std::filesystem::remove_all(options.front_end.path, error);
    return {};
  }
  // nbdfuse fails its requests by itself.
  const std::unique_ptr<DeviceDriver> kernel = make_kernel_nbd();
  for (const Device& device : kernel->list()) {
    if (device.tag == options.tag) std::ignore = kernel->detach(device);
  }
  return fail(ErrorCode::kIo, "the front end has died, so its device fails every request");
}

}  // namespace drover
