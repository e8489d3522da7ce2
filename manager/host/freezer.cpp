#include "manager/host/freezer.h"

#include <map>

#include "engine/concurrency/job.h"
#include "manager/client/waits.h"
#include "manager/host/freeze.h"
#include "manager/host/node_devices.h"
#include "manager/messages/timeouts.h"
#include "manager/messages/words.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

// Between two watches, so that a freeze which is under way, or a manager that is down, is not asked about at
// once.
constexpr Duration kAskInterval = std::chrono::milliseconds{250};

Result<void> hold_still_for(const FreezerOptions& options, const v1::Snapshot& snapshot,
                            const std::stop_token& stop) {
  const ManagerClient manager = options.manager.until(stop).with_retry_timeout({});
  const std::string path = snapshot_path(snapshot.volume(), snapshot.name());
  const auto await_snapshot = [&]() -> Result<void> {
    TRY(manager.post<v1::Snapshot>(path + "/frozen", v1::Nothing{}));
    const Clock::time_point deadline = Clock::now() + kFreezeLimit;
    return poll_until(manager, [&](const ManagerClient& /*retrying*/) -> Result<bool> {
      const Result<v1::Snapshot> now = manager.get<v1::Snapshot>(path);
      // The manager counts on the freeze until the deadline, so losing touch with it is no reason to thaw.
      const bool may_be_pending = now ? now->state() == word::kPending && now->has_frozen_at()
                                      : now.error().code() == ErrorCode::kUnavailable;
      return !may_be_pending || Clock::now() > deadline;
    });
  };
  const std::shared_ptr<void> claim = options.claim ? TRY(options.claim(snapshot.volume())) : nullptr;
  const std::optional<Device> device = options.find_device(snapshot.volume());
  if (const std::optional<Mount> mount = device ? writable_filesystem_on(*device) : std::nullopt)
    return while_frozen(mount->path, await_snapshot);
  if (device) TRY(sync_device(device->path));
  return await_snapshot();
}

Result<v1::SnapshotList> await_freezes(const FreezerOptions& options) {
  const ManagerClient manager = options.manager.with_retry_timeout({});
  auto watched = manager.get<v1::SnapshotList>("/v1/freezes", {{"client", options.client}, {"wait", "true"}});
  // A manager of the first release has to be polled.
  if (watched || watched.error().code() != ErrorCode::kInvalid) return watched;
  return manager.get<v1::SnapshotList>("/v1/freezes", {{"client", options.client}});
}

}  // namespace

void serve_freezes(const FreezerOptions& options) {
  std::map<std::string, std::unique_ptr<Job>> jobs;  // By volume.
  while (sleep_until(Clock::now() + kAskInterval, options.manager.stop())) {
    const Result<v1::SnapshotList> waiting = await_freezes(options);
    std::erase_if(jobs, [](const auto& job) { return !job.second->is_running(); });
    if (!waiting) continue;
    for (const v1::Snapshot& snapshot : waiting->items()) {
      if (jobs.contains(snapshot.volume()) ||
          (!options.only_volume.empty() && options.only_volume != snapshot.volume()))
        continue;
      jobs[snapshot.volume()] =
          std::make_unique<Job>("freeze", [&options, snapshot](Job& /*job*/, const std::stop_token& stop) {
            log_if_failed(hold_still_for(options, snapshot, stop).while_doing("freeze " + snapshot.volume()));
            return Result<void>{};
          });
    }
  }
}

}  // namespace drover
