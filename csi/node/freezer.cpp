#include "csi/node/freezer.h"

#include "csi/host/freeze.h"
#include "engine/concurrency/job.h"
#include "manager/client/waits.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

// Between two watches, so that a freeze which is under way, or a manager that is down, is not asked about at
// once.
constexpr Duration kAskInterval = std::chrono::milliseconds{250};

std::optional<std::string> writable_filesystem(const std::optional<Device>& device) {
  for (const Mount& mount : device ? mounts_of(device->path) : std::vector<Mount>{}) {
    if ((mount.type == "ext4" || mount.type == "xfs") && !mount.is_filesystem_read_only) return mount.path;
  }
  return std::nullopt;
}

Result<void> hold_still_for(const NodeCall& call, const v1::Snapshot& snapshot, const std::stop_token& stop) {
  const ManagerClient manager = call.manager.until(stop).with_retry_timeout({});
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
  // No stage or unstage comes between.
  const InFlight::Claim claim = TRY(call.in_flight.claim(snapshot.volume()));
  const std::optional<std::string> mounted = writable_filesystem(call.devices.find(snapshot.volume()));
  return mounted ? while_frozen(*mounted, await_snapshot) : await_snapshot();
}

Result<v1::SnapshotList> await_freezes(const NodeCall& call) {
  const ManagerClient manager = call.manager.with_retry_timeout({});
  auto watched = manager.get<v1::SnapshotList>("/v1/freezes", {{"client", call.node_id}, {"wait", "true"}});
  // A manager of the first release has to be polled.
  if (watched || watched.error().code() != ErrorCode::kInvalid) return watched;
  return manager.get<v1::SnapshotList>("/v1/freezes", {{"client", call.node_id}});
}

}  // namespace

void serve_freezes(const NodeCall& call) {
  for (const Device& device : call.devices.all()) {
    if (const std::optional<std::string> mounted = writable_filesystem(device)) thaw(*mounted);
  }
  std::map<std::string, std::unique_ptr<Job>> jobs;  // By volume.
  while (sleep_until(Clock::now() + kAskInterval, call.manager.stop())) {
    const Result<v1::SnapshotList> waiting = await_freezes(call);
    std::erase_if(jobs, [](const auto& job) { return !job.second->is_running(); });
    if (!waiting) continue;
    for (const v1::Snapshot& snapshot : waiting->items()) {
      if (jobs.contains(snapshot.volume())) continue;
      jobs[snapshot.volume()] =
          std::make_unique<Job>("freeze", [&call, snapshot](Job& /*job*/, const std::stop_token& stop) {
            log_if_failed(hold_still_for(call, snapshot, stop).while_doing("freeze " + snapshot.volume()));
            return Result<void>{};
          });
    }
  }
}

}  // namespace drover
