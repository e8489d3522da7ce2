#include "manager/host/device_helpers.h"

#include <filesystem>

#include "engine/process/child_process.h"
#include "engine/process/subprocess.h"
#include "manager/host/helper_process.h"
#include "sparse/base/random.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

constexpr std::string_view kFrontEndPrefix = "front-end-";
// The most that the setting source-wait-seconds allows.
constexpr Duration kLongestSourceWait = std::chrono::hours{1};
// So that the socket's path fits.
constexpr std::size_t kMaxNameInFolder = 40;

// The log of a front end that has died stays until the next device is attached.
void remove_folders_of_dead_front_ends() {
  std::error_code error;
  for (stdfs::directory_iterator each{kWorkDirectory, error}, end; each != end; each.increment(error)) {
    const HelperFolder folder{each->path()};
    if (!each->path().filename().string().starts_with(kFrontEndPrefix) ||
        !stdfs::exists(folder.ready(), error))
      continue;
    const auto holder = ChildProcess::adopt(folder.lock());
    const auto keeper = ChildProcess::adopt(keeper_folder_in(folder).lock());
    if (holder && !*holder && (!keeper || !*keeper)) stdfs::remove_all(folder.path, error);
  }
}

Result<void> start_helpers(const HelperFolder& folder, const DeviceRequest& request, const HelperOrder& order,
                           const std::string& cgroup) {
  const std::string program = TRY(find_sibling_program("drover"));
  const auto command = [&](const char* name) -> std::vector<std::string> {
    return {program,
            "device",
            name,
            order.held.volume,
            "--id=" + order.held.volume_id,
            "--ticket=" + order.held.ticket,
            "--folder=" + folder.path,
            "--manager=" + order.manager.addresses()};
  };
  std::vector<std::string> front_end = command("serve");
  front_end.push_back(fmt::format("--failover-timeout={:.0f}", to_seconds(order.failover_timeout)));
  if (request.is_read_only || request.is_scratch) front_end.emplace_back("--read-only");
  TRY(start_helper(front_end, folder, cgroup));
  std::vector<std::string> keeper = command("keep");
  keeper.push_back("--tag=" + request.tag);
  if (order.is_standalone) keeper.emplace_back("--standalone");
  return start_helper(keeper, keeper_folder_in(folder), cgroup);
}

}  // namespace

Result<Device> attach_through_front_end(const DeviceDriver& driver, DeviceRequest request,
                                        const HelperOrder& order, const std::string& cgroup) {
  remove_folders_of_dead_front_ends();
  const HelperFolder folder{
      kWorkDirectory +
      random_name(fmt::format("{}{}", kFrontEndPrefix, order.held.volume.substr(0, kMaxNameInFolder)))};
  std::error_code error;
  stdfs::create_directories(keeper_folder_in(folder).path, error);
  if (!error) stdfs::permissions(folder.path, stdfs::perms::owner_all, error);
  if (error) return fail_errno(error.value(), "make {}", folder.path);
  request.volume = order.held.volume;
  request.socket = folder.socket();
  // A write may wait for a controller, for space, and for a lazy clone's source.
  request.request_timeout = 3 * order.failover_timeout + kLongestSourceWait;
  const Result<void> started = start_helpers(folder, request, order, cgroup);
  Result<Device> device = started ? driver.attach(request) : started.error();
  // No second client is to come, and a front end that never gets one ends by itself.
  stdfs::remove(folder.socket(), error);
  return device;
}

}  // namespace drover
