#include "engine/controller/volume_monitor.h"

#include "sparse/base/log.h"

namespace drover {
namespace {

// Changes come in bursts, and a client that has left may be back at once.
constexpr Duration kInspectionDelay = std::chrono::milliseconds{150};
// An idle volume can wait this long to drop a replica, so stopping all its processes at once leaves none
// stale.
constexpr Duration kIdleDropDelay = std::chrono::milliseconds{750};
// So that damage which cannot be repaired does not keep the disk busy with scrubs.
constexpr Duration kScrubDelay = std::chrono::seconds{4};
constexpr BackoffPolicy kFaultBackoff{std::chrono::milliseconds{100}, std::chrono::seconds{1}, 1.1};

}  // namespace

VolumeMonitor::VolumeMonitor(ServedVolume& volume, VolumeScrubs& scrubs)
    : volume_{volume},
      scrubs_{scrubs},
      backoff_{kFaultBackoff},
      task_{std::bind_front(&VolumeMonitor::run, this)} {}

void VolumeMonitor::run(const std::stop_token& stop) {
  while (sleep_until(monotonic_now() + kInspectionDelay, stop)) {
    const std::uint64_t seen = volume_.changes.version();
    volume_.changes.wait(seen, stop, inspect());
  }
}

Clock::time_point VolumeMonitor::inspect() {
  const bool may_wait = volume_.replicas.active()->has_lost_link() && !volume_.replicas.is_in_use();
  drop_due_ = may_wait ? std::min(drop_due_, monotonic_now() + kIdleDropDelay) : kNever;
  if (may_wait && monotonic_now() < drop_due_) return drop_due_;

  const auto active = volume_.healthy_set();
  const std::string fault = active ? "" : active.error().message();
  if (std::exchange(reported_fault_, fault) != fault && !active) log_warning("{}", fault);
  if (!active) return monotonic_now() + backoff_.next_delay();

  drop_failed(**active);
  if (volume_.change_mutex.try_lock()) {
    log_if_failed(volume_.mark_clean_if_idle());
    volume_.change_mutex.unlock();
  }
  const Clock::time_point scrub_due = scrub_damaged(**active);
  if (volume_.is_needlessly_in_use()) return std::min(scrub_due, monotonic_now() + backoff_.next_delay());
  backoff_.reset();
  return scrub_due;
}

// Otherwise only the next write would show it. An only member can still be read.
void VolumeMonitor::drop_failed(const ActiveSet& active) {
  for (const Link& member : active.members) {
    const std::string failure = member->health().failure();
    if (!failure.empty() && volume_.replicas.active()->members.size() > 1)
      log_if_failed(volume_.replicas.drop(member, {ErrorCode::kIo, failure}));
  }
}

Clock::time_point VolumeMonitor::scrub_damaged(const ActiveSet& active) {
  const auto damaged =
      std::ranges::find_if(active.members, [](const Link& member) { return member->health().damage_seen(); });
  if (damaged == active.members.end() || (scrub_ && scrub_->is_running())) return scrub_due_ = kNever;
  scrub_due_ = std::min(scrub_due_, monotonic_now() + kScrubDelay);
  if (monotonic_now() < scrub_due_) return scrub_due_;
  log_warning("the replica {} has found damage; scrubbing it", (*damaged)->url());
  scrub_ = std::make_unique<Job>(
      "scrub", volume_.changes,
      [this, member = *damaged](Job& /*job*/, const std::stop_token& stop) -> Result<void> {
        const v1::ScrubReport report = TRY(scrubs_.scrub_member(member, stop));
        log_warning("scrubbed {}: {} of {} damaged blocks are repaired", member->url(),
                    report.repaired_blocks(), report.damaged_blocks());
        return {};
      });
  return scrub_due_ = kNever;
}

}  // namespace drover
