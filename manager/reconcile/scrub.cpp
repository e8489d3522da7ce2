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

void note_repairs(VolumePass& pass, record::Replica& replica, const v1::RepairTally& tally) {
  record::Repairs& repairs = *replica.mutable_repairs();
  // A controller counts by address, from its start.
  if (const std::string counter = pass.volume.status.controller().name() + "/" + replica.listed_address();
      repairs.controller() != counter) {
    repairs.set_controller(counter);
    repairs.clear_controller_repairs();
    repairs.clear_controller_blocks();
  }
  if (tally.repairs() <= repairs.controller_repairs()) return;
  if (pass.age_of(repairs.since()) > kRepairMemory) {
    *repairs.mutable_since() = pass.now();
    repairs.clear_recent();
  }
  repairs.set_recent(saturated(repairs.recent() + tally.repairs() - repairs.controller_repairs()));
  repairs.set_blocks(saturated(repairs.blocks() + tally.blocks() - repairs.controller_blocks()));
  repairs.set_latest(printable(tally.latest()));
  repairs.set_controller_repairs(tally.repairs());
  repairs.set_controller_blocks(tally.blocks());
  if (repairs.recent() < kRepairsOfFailingDisk) return;
  replica.set_failing(true);
  pass.volume.status.set_avoided_node(replica.node());
}

void note_damage(VolumePass& pass) {
  for (const std::string& where : pass.report->info().damage()) {
    if (pass.volume.status.damage_size() < kMostListedDamage &&
        std::ranges::count(pass.volume.status.damage(), printable(where)) == 0)
      pass.volume.status.add_damage(printable(where));
  }
}

void end_scrub(VolumePass& pass, const Reason& error) {
  pass.volume.scrub.end(outcome_given(error), error);
  *pass.volume.scrub.status.mutable_ended() = pass.now();
}

void end_whole_scrub(VolumePass& pass, Reason error) {
  record::ScrubStatus& scrub = pass.volume.scrub.status;
  scrub.set_progress(100);
  const std::uint32_t left = scrub.damaged_blocks() - scrub.repaired_blocks();
  if (!is_given(error) && left > 0) error = because(Reason::BLOCKS_UNREPAIRED, left);
  // A scrub in several parts knows only what the last part has found.
  if (!is_given(error) || scrub.earlier_damaged_blocks() == scrub.earlier_repaired_blocks()) {
    pass.volume.status.clear_damage();
    note_damage(pass);
  }
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
    if (!replica.failing() || scrub.damaged_blocks() > 0 || is_given(error)) continue;
    replica.set_failing(false);
    replica.mutable_repairs()->clear_recent();
  }
  end_scrub(pass, error);
}

void follow_scrub(VolumePass& pass, const v1::ScrubProgress& told) {
  record::ScrubStatus& scrub = pass.volume.scrub.status;
  const v1::JobStatus& status = told.status();
  if (told.offset() != scrub.offset()) *scrub.mutable_progressed() = pass.now();
  scrub.set_offset(told.offset());
  scrub.set_damaged_blocks(saturated(scrub.earlier_damaged_blocks() + told.damaged_blocks()));
  scrub.set_repaired_blocks(saturated(scrub.earlier_repaired_blocks() + told.repaired_blocks()));
  if (status.bytes_total() > 0) {
    scrub.set_bytes_done(status.bytes_done());
    scrub.set_bytes_total(status.bytes_total());
    scrub.set_progress(std::min(status.progress(), 99));
  }
  if (status.state() == "complete" || (told.reached_end() && !status.error().empty()))
    return end_whole_scrub(pass, peer_error(status.error()));
  if (status.error().empty()) return;
  pass.count_failure(*scrub.mutable_backoff(), peer_error(status.error()));
  scrub.clear_order_id();
  if (scrub.backoff().count() >= kMaxFailures) end_scrub(pass, peer_error(status.error()));
}

// So that all volumes do not read their disks at once, as they would after an upgrade.
bool shares_node_with_a_scrub(const VolumePass& pass) {
  return std::ranges::any_of(pass.volume.replicas(), [&pass](const record::Replica& replica) {
    return pass.world.records.index.count(By::kScrubNode, replica.node()) > 0;
  });
}

void start_scrub_if_due(VolumePass& pass) {
  Volume& volume = pass.volume;
  const record::ScrubStatus& last = volume.scrub.status;
  const std::chrono::hours interval{pass.world.records.settings.scrub_interval_hours()};
  if (interval.count() == 0 || !pass.has_content() || !pass.has_usable_replica() || volume.spec.importing() ||
      is_recovering(volume) || !volume.predecessor_id().empty())
    return;
  const bool was_cut_short = last.has_ended() && last.progress() < 100;
  const WallTime due = time_of(last.has_ended() ? last.ended() : volume.spec.created()) +
                       (was_cut_short ? kScrubRetryDelay : Duration{interval});
  if (pass.world.now >= due) {
    if (shares_node_with_a_scrub(pass)) return pass.wake_in(kScrubTurnInterval);
    volume.scrub = Scrub{scrub_at(pass.world.now)};
    return;
  }
  // The periodic look at every volume comes before that.
  if (due - pass.world.now <= kScrubRetryDelay) pass.wake_in(due - pass.world.now);
}

}  // namespace

void observe_damage(VolumePass& pass) {
  if (pass.report == nullptr) return;
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
    const auto tally = pass.report->repairs().find("tcp://" + replica.listed_address());
    if (tally != pass.report->repairs().end()) note_repairs(pass, replica, tally->second);
  }
  note_damage(pass);
  const std::string& order = pass.volume.scrub.status.order_id();
  if (is_scrubbing(pass.volume) && !order.empty() && pass.report->scrub().id() == order)
    follow_scrub(pass, pass.report->scrub());
}

void decide_scrub(VolumePass& pass) {
  const Volume& volume = pass.volume;
  if (!is_scrubbing(volume)) return start_scrub_if_due(pass);
  const Scrub& scrub = volume.scrub;
  const record::Controller& controller = volume.status.controller();
  const Stamp& since = controller.has_troubled_since() ? controller.troubled_since() : scrub.spec.requested();
  if (volume.status.robustness() == Robustness::FAULTED && !pass.is_serving() &&
      pass.has_passed(since, kTimeout))
    return end_scrub(pass, because(Reason::VOLUME_FAULTED, pass.earlier_reason));
  if (pass.has_passed(scrub.status.has_progressed() ? scrub.status.progressed() : scrub.spec.requested(),
                      kScrubProgressTimeout))
    end_scrub(pass, because(Reason::SCRUB_STALLED, kScrubProgressTimeout.count()));
}

void drive_scrub(VolumePass& pass) {
  if (!is_scrubbing(pass.volume) || !pass.is_serving()) return;
  record::ScrubStatus& scrub = pass.volume.scrub.status;
  if (const std::string controller = pass.volume.status.controller().name() + "/";
      !scrub.order_id().starts_with(controller)) {
    if (pass.is_backing_off(scrub.backoff())) return;
    pass.volume.status.set_scrub_orders(pass.volume.status.scrub_orders() + 1);
    scrub.set_order_id(controller + std::to_string(pass.volume.status.scrub_orders()));
    scrub.set_earlier_damaged_blocks(scrub.damaged_blocks());
    scrub.set_earlier_repaired_blocks(scrub.repaired_blocks());
  }
  pass.wake_in(kProgressInterval);
  if (pass.report->scrub().id() == scrub.order_id()) return;
  const StepKey step{StepKind::kStartScrub, scrub.order_id()};
  if (const StepOutcome* outcome = pass.outcome_of(step);
      outcome != nullptr && outcome->has_failed() &&
      outcome->result.error().code() == ErrorCode::kUnsupported)
    return end_scrub(pass, because(Reason::SCRUB_UNSUPPORTED));
  v1::ScrubOrder order;
  order.set_id(scrub.order_id());
  order.set_from(scrub.offset());
  pass.tell_controller(step, order);
}

}  // namespace drover
