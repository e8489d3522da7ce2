// Scrubs, asked for or due, and what the controller has found and repaired.

#include <algorithm>

#include "manager/reconcile/pass.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// As many as md allows a disk.
constexpr std::uint32_t kRepairsOfFailingDisk = 20;
constexpr Duration kRepairMemory = std::chrono::hours{24};
constexpr int kMostListedDamage = 16;
// Both for a scrub that did not reach its end, and for one whose turn has not come.
constexpr Duration kScrubRetryDelay = std::chrono::hours{1};
// The last range may include a rebuild, and the hashes of whole snapshots.
constexpr std::chrono::hours kScrubProgressTimeout{6};
constexpr Duration kScrubTurnInterval = std::chrono::seconds{15};

std::uint32_t saturated(std::uint64_t count) {
  return static_cast<std::uint32_t>(std::min<std::uint64_t>(count, UINT32_MAX));
}

void note_repairs(VolumePass& pass, v1::Replica& replica, const v1::RepairTally& tally) {
  v1::Repairs& repairs = *replica.mutable_repairs();
  // A controller counts by address, from its start.
  if (const std::string counter = pass.volume.engine().name() + "/" + replica.listed_address();
      repairs.engine() != counter) {
    repairs.set_engine(counter);
    repairs.clear_engine_repairs();
    repairs.clear_engine_blocks();
  }
  if (tally.repairs() <= repairs.engine_repairs()) return;
  if (pass.age_of(repairs.since()) > kRepairMemory) {
    *repairs.mutable_since() = pass.now();
    repairs.clear_recent();
  }
  repairs.set_recent(saturated(repairs.recent() + tally.repairs() - repairs.engine_repairs()));
  repairs.set_blocks(saturated(repairs.blocks() + tally.blocks() - repairs.engine_blocks()));
  repairs.set_latest(printable(tally.latest()));
  repairs.set_engine_repairs(tally.repairs());
  repairs.set_engine_blocks(tally.blocks());
  if (repairs.recent() < kRepairsOfFailingDisk) return;
  replica.set_failing(true);
  pass.internal_status().set_avoided_node(replica.node());
}

void note_damage(VolumePass& pass) {
  for (const std::string& where : pass.report->info().damage()) {
    if (pass.volume.damage_size() < kMostListedDamage &&
        std::ranges::count(pass.volume.damage(), printable(where)) == 0)
      pass.volume.add_damage(printable(where));
  }
}

void end_scrub(VolumePass& pass, const std::string& error) {
  v1::Scrub& scrub = *pass.volume.mutable_scrub();
  scrub.set_state(error.empty() ? word::kCompleted : word::kFailed);
  scrub.set_error(printable(error));
  *scrub.mutable_ended() = pass.now();
}

void end_whole_scrub(VolumePass& pass, std::string error) {
  v1::Scrub& scrub = *pass.volume.mutable_scrub();
  scrub.set_progress(100);
  const std::uint32_t left = scrub.damaged_blocks() - scrub.repaired_blocks();
  if (error.empty() && left > 0) error = fmt::format("{} damaged blocks could not be repaired", left);
  // A scrub in several parts knows only what the last part has found.
  if (error.empty() || scrub.task().earlier_damaged_blocks() == scrub.task().earlier_repaired_blocks()) {
    pass.volume.clear_damage();
    note_damage(pass);
  }
  for (v1::Replica& replica : *pass.volume.mutable_replicas()) {
    if (!replica.failing() || scrub.damaged_blocks() > 0 || !error.empty()) continue;
    replica.set_failing(false);
    replica.mutable_repairs()->clear_recent();
  }
  end_scrub(pass, error);
}

void follow_scrub(VolumePass& pass, const v1::ScrubProgress& told) {
  v1::Scrub& scrub = *pass.volume.mutable_scrub();
  v1::ScrubTask& task = *scrub.mutable_task();
  const v1::JobStatus& status = told.status();
  if (told.offset() != task.offset()) *task.mutable_progressed() = pass.now();
  task.set_offset(told.offset());
  scrub.set_damaged_blocks(saturated(task.earlier_damaged_blocks() + told.damaged_blocks()));
  scrub.set_repaired_blocks(saturated(task.earlier_repaired_blocks() + told.repaired_blocks()));
  if (status.bytes_total() > 0) {
    scrub.set_bytes_done(status.bytes_done());
    scrub.set_bytes_total(status.bytes_total());
    scrub.set_progress(std::min(status.progress(), 99));
  }
  if (status.state() == "complete" || (told.reached_end() && !status.error().empty()))
    return end_whole_scrub(pass, status.error());
  if (status.error().empty()) return;
  pass.count_failure(*task.mutable_setback(), status.error());
  task.clear_order_id();
  if (task.setback().count() >= kMaxFailures) end_scrub(pass, status.error());
}

// So that all volumes do not read their disks at once, as they would after an upgrade.
bool shares_node_with_a_scrub(const VolumePass& pass) {
  return std::ranges::any_of(pass.volume.replicas(), [&pass](const v1::Replica& replica) {
    return pass.world.records.index.count(By::kScrubNode, replica.node()) > 0;
  });
}

void start_scrub_if_due(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  const v1::Scrub& last = volume.scrub();
  const std::chrono::hours interval{pass.world.records.settings.scrub_interval_hours()};
  if (interval.count() == 0 || !pass.has_content() || !pass.has_usable_replica() || volume.importing() ||
      is_recovering(volume) || !volume.bookkeeping().predecessor_id().empty())
    return;
  const bool was_cut_short = last.has_ended() && last.progress() < 100;
  const WallTime due = time_of(last.has_ended() ? last.ended() : volume.created()) +
                       (was_cut_short ? kScrubRetryDelay : Duration{interval});
  if (pass.world.now >= due)
    return shares_node_with_a_scrub(pass) ? pass.wake_in(kScrubTurnInterval)
                                          : request_scrub(volume, pass.world.now);
  // The periodic look at every volume comes before that.
  if (due - pass.world.now <= kScrubRetryDelay) pass.wake_in(due - pass.world.now);
}

}  // namespace

void observe_damage(VolumePass& pass) {
  if (pass.report == nullptr) return;
  for (v1::Replica& replica : *pass.volume.mutable_replicas()) {
    const auto tally = pass.report->repairs().find("tcp://" + replica.listed_address());
    if (tally != pass.report->repairs().end()) note_repairs(pass, replica, tally->second);
  }
  note_damage(pass);
  const std::string& order = pass.volume.scrub().task().order_id();
  if (is_scrubbing(pass.volume) && !order.empty() && pass.report->scrub().id() == order)
    follow_scrub(pass, pass.report->scrub());
}

void decide_scrub(VolumePass& pass) {
  const v1::Volume& volume = pass.volume;
  if (!is_scrubbing(volume)) return start_scrub_if_due(pass);
  const Stamp& since =
      volume.engine().has_troubled_since() ? volume.engine().troubled_since() : volume.scrub().requested();
  if (volume.robustness() == word::kFaulted && !pass.is_serving() && pass.has_passed(since, kTimeout))
    return end_scrub(pass, "the volume is faulted: " + pass.earlier_reason);
  const v1::Scrub& scrub = volume.scrub();
  if (pass.has_passed(scrub.task().has_progressed() ? scrub.task().progressed() : scrub.requested(),
                      kScrubProgressTimeout))
    end_scrub(pass, fmt::format("it has made no progress for {} hours; a disk may have hung",
                                kScrubProgressTimeout.count()));
}

void drive_scrub(VolumePass& pass) {
  if (!is_scrubbing(pass.volume) || !pass.is_serving()) return;
  v1::Scrub& scrub = *pass.volume.mutable_scrub();
  v1::ScrubTask& task = *scrub.mutable_task();
  if (const std::string engine = pass.volume.engine().name() + "/"; !task.order_id().starts_with(engine)) {
    if (pass.is_backing_off(task.setback())) return;
    task.set_orders(task.orders() + 1);
    task.set_order_id(engine + std::to_string(task.orders()));
    task.set_earlier_damaged_blocks(scrub.damaged_blocks());
    task.set_earlier_repaired_blocks(scrub.repaired_blocks());
  }
  pass.wake_in(kProgressInterval);
  if (pass.report->scrub().id() == task.order_id()) return;
  const StepKey step{StepKind::kStartScrub, task.order_id()};
  if (const StepOutcome* outcome = pass.outcome_of(step);
      outcome != nullptr && outcome->has_failed() &&
      outcome->result.error().code() == ErrorCode::kUnsupported)
    return end_scrub(
        pass, "its controller is of the first release; detach the volume once, or run `drover-engine scrub`");
  v1::ScrubOrder order;
  order.set_id(task.order_id());
  order.set_from(task.offset());
  pass.tell_controller(step, order);
}

}  // namespace drover
