// Verifying a backup. The manager reads it back, so that needs no volume. If chunks are damaged, the
// snapshots of the volumes with its name are tried in turn, and a replica uploads what each still has.

#include "engine/device/names.h"
#include "manager/model/backup_target.h"
#include "manager/reconcile/backup.h"
#include "sparse/base/text.h"
#include "sparse/transfer/progress.h"

namespace drover {
namespace {

constexpr Duration kQueueCheckInterval = std::chrono::seconds{1};

// The order in which one volume's snapshots are tried, the most promising first.
enum class Rank : std::uint8_t { kBackedUp, kOfHead, kOther, kPastAll };

struct HealingSource {
  std::string volume_id;
  Rank rank = Rank::kBackedUp;
  std::string snapshot;

  auto operator<=>(const HealingSource&) const = default;
};

// That of an earlier verification may still be there.
std::string snapshot_of_head(const v1::Backup& backup) {
  const Stamp& requested = backup.verification().requested();
  return fmt::format("verify-{:.8}-{:x}{:08x}", backup.id(), requested.seconds(), requested.nanos());
}

bool may_take_snapshot(const v1::Volume& volume) {
  return !volume.deleting() && !volume.hidden() && !volume.importing() && !lacks_content(volume) &&
         !is_shallow(volume) && !is_recovering(volume) &&
         std::cmp_less(volume.snapshots_size(), kDefaultSnapshotLimit);
}

class VerificationPass : Planner {
 public:
  VerificationPass(const World& of, v1::Backup backup, const StepOutcomes& outcomes)
      : Planner{of, backup.id(), outcomes},
        backup_{std::move(backup)},
        task_{*backup_.mutable_task()},
        verification_{*backup_.mutable_verification()} {}

  Plan<v1::Backup> run() {
    backup_.clear_reason();
    if (verification_.state() == word::kPending) await_slot();
    if (verification_.state() == word::kInProgress) task_.healing() ? heal() : read_back();
    return finish(std::optional{std::move(backup_)});
  }

 private:
  std::uint64_t unhealed() const { return verification_.damaged_chunks() - verification_.healed_chunks(); }
  void end(const std::string& error) { end_verification(backup_, error, world.now); }

  // While it heals, the verification's error is what is wrong with one of the chunks.
  void end_with_damage() {
    end(fmt::format("{} of its {} chunks {} damaged, and could not be healed: {}", unhealed(),
                    verification_.checked_chunks(), unhealed() == 1 ? "is" : "are", verification_.error()));
  }

  void note_headway() {
    *task_.mutable_heard() = now();
    task_.clear_setback();
  }

  bool has_stalled() {
    return has_passed(task_.heard(), std::chrono::seconds{world.records.settings.backup_wait_seconds()});
  }

  // Backups under one name share their chunks, and so their damage.
  void await_slot() {
    std::size_t running = 0;
    for (const v1::Backup* other : world.records.backups_by(By::kBusyBackup, "")) {
      if (other->verification().state() != word::kInProgress) continue;
      if (other->volume() == backup_.volume() || ++running >= world.records.settings.backups_per_node()) {
        backup_.set_reason("queued behind the verification of " + text_of(*other));
        return wake_in(kQueueCheckInterval);
      }
    }
    verification_.set_state(word::kInProgress);
    note_headway();
  }

  // After healing, it is read again only if others have changed the damaged chunks meanwhile.
  bool is_second_reading() const { return verification_.healed_chunks() > 0; }

  void note_reading(const v1::BackupReport& report) {
    if (report.checked_chunks() == 0) return;
    if (report.checked_chunks() != verification_.checked_chunks()) *task_.mutable_heard() = now();
    verification_.set_checked_chunks(report.checked_chunks());
    verification_.set_progress(Progress{report.bytes_done(), report.bytes_total()}.percent());
    if (!is_second_reading()) verification_.set_damaged_chunks(report.damaged_chunks());
  }

  void judge_reading(const StepOutcome& outcome) {
    if (outcome.has_succeeded()) return end("");
    verification_.set_error(printable(outcome.result.error().message()));
    if (is_second_reading()) {
      const std::uint64_t left = outcome.report.damaged_chunks();
      verification_.set_damaged_chunks(std::max(verification_.damaged_chunks(), left));
      verification_.set_healed_chunks(verification_.damaged_chunks() - left);
      return end_with_damage();
    }
    outcome.result.error().code() == ErrorCode::kCorrupt ? heal_from_next({}) : end_with_damage();
  }

  void read_back() {
    const StepOutcome* outcome = outcome_of({StepKind::kVerifyBackup});
    if (outcome != nullptr) note_reading(outcome->report);
    if (outcome != nullptr && !outcome->running) {
      if (outcome->result || !outcome->report.checksum().empty()) return judge_reading(*outcome);
      const Error& error = outcome->result.error();
      if (error.code() != ErrorCode::kUnavailable && error.code() != ErrorCode::kCancelled) {
        task_.clear_version();  // So that the next listing reads its manifest again.
        return end(error.message());
      }
      count_failure(*task_.mutable_setback(), error.message());
    }
    const bool is_running = outcome != nullptr && outcome->running;
    if (has_stalled())
      return end("timed out: " + (is_running ? "it has got no further" : task_.setback().error()));
    if (!is_running && is_backing_off(task_.setback()))
      return backup_.set_reason("its verification will be tried again: " + task_.setback().error());
    // Damage that has been found is counted only by a run from the start.
    const std::uint64_t checked = verification_.damaged_chunks() == 0 ? verification_.checked_chunks() : 0;
    take_step({StepKind::kVerifyBackup},
              VerifyBackup{address_of(backup_, world.records.backup_target), checked});
    wake_in(kProgressInterval);
  }

  HealingSource source_at(const std::string& volume_id, const std::string& snapshot) const {
    if (snapshot == backup_.snapshot()) return {volume_id, Rank::kBackedUp, snapshot};
    return {volume_id, snapshot == snapshot_of_head(backup_) ? Rank::kOfHead : Rank::kOther, snapshot};
  }

  // Whatever volume it is, a chunk is taken only if its SHA-256 is right.
  std::set<HealingSource> healing_sources() const {
    std::set<HealingSource> sources;
    for (const v1::Volume* volume : world.records.volumes_by(By::kName, backup_.volume())) {
      if (lacks_content(*volume) || volume->robustness() == word::kFaulted ||
          volume->origin().backup_id() == backup_.id())
        continue;
      if (may_take_snapshot(*volume)) sources.insert(source_at(volume->id(), snapshot_of_head(backup_)));
      for (const v1::Snapshot& each : volume->snapshots()) {
        const bool will_stay = is_kept(each) || (each.state() == word::kReady && !volume->deleting());
        if (will_stay && each.owner().empty()) sources.insert(source_at(volume->id(), each.name()));
      }
    }
    return sources;
  }

  void heal_from_next(const HealingSource& tried) {
    const std::set<HealingSource> sources = healing_sources();
    const auto next = sources.upper_bound(tried);
    if (next == sources.end()) return end_with_damage();
    task_.set_healing(true);
    task_.set_holder_id(next->volume_id);
    task_.set_snapshot(next->snapshot);
    note_headway();
  }

  void leave_snapshot() { heal_from_next(source_at(task_.holder_id(), task_.snapshot())); }

  void leave_volume(const std::string& why) {
    verification_.set_error(printable(fmt::format("{}; {}", verification_.error(), why)));
    heal_from_next({task_.holder_id(), Rank::kPastAll});
  }

  // The progress starts over for each snapshot.
  void note_healing(const v1::BackupReport& report) {
    const std::uint32_t progress = Progress{report.checked_chunks(), unhealed()}.percent();
    if (progress != verification_.progress()) *task_.mutable_heard() = now();
    verification_.set_progress(progress);
  }

  void judge_healing(const StepOutcome& outcome, const v1::Volume& holder) {
    const v1::BackupReport& report = outcome.report;
    verification_.set_healed_chunks(verification_.healed_chunks() +
                                    std::min(unhealed(), report.healed_chunks()));
    if (outcome.result) {
      if (unhealed() == 0) return end("");
      verification_.set_healed_chunks(verification_.damaged_chunks());
      task_.clear_healing();
      return note_headway();
    }
    const Error& error = outcome.result.error();
    if (!report.checksum().empty()) {
      // A restore may have marked more since the backup was read.
      const std::uint64_t left = report.damaged_chunks() - report.healed_chunks();
      verification_.set_damaged_chunks(verification_.healed_chunks() + std::max(left, unhealed()));
      if (report.healed_chunks() > 0) verification_.set_error(printable(error.message()));
      return leave_snapshot();
    }
    count_failure(*task_.mutable_setback(), error.message());
    if (task_.setback().count() < std::max<unsigned>(kMaxFailures, holder.replicas_size())) return;
    leave_volume(error.code() == ErrorCode::kInvalid
                     ? "the volume's replicas run an older release, and cannot heal until it is detached"
                     : "healing has failed: " + error.message());
  }

  v1::BackupOrder order_to_heal(const v1::Snapshot& snapshot) const {
    v1::BackupOrder order;
    *order.mutable_backup() = address_of(backup_, world.records.backup_target);
    // A replica of the first release ignores `heal`, and would store a backup if the order named one.
    order.mutable_backup()->clear_name();
    order.set_earlier(backup_.name());
    order.set_snapshot_id(snapshot.id());
    order.set_heal(true);
    return order;
  }

  void wait_for(const v1::Volume& holder) {
    const std::string reason = fmt::format("waiting for {} to heal it{}{}", holder.name(),
                                           holder.reason().empty() ? "" : ": ", holder.reason());
    has_passed(task_.heard(), kTimeout) ? leave_volume("timed out " + reason)
                                        : backup_.set_reason(printable(reason));
  }

  void heal() {
    const v1::Volume* holder = find_in(world.records.volumes, task_.holder_id());
    if (holder == nullptr) return leave_snapshot();
    const v1::Snapshot* snapshot = find_snapshot(*holder, task_.snapshot());
    if (snapshot == nullptr) {
      const bool is_coming = task_.snapshot() == snapshot_of_head(backup_) && may_take_snapshot(*holder);
      return is_coming ? wait_for(*holder) : leave_snapshot();
    }
    if (snapshot->state() == word::kFailed) return leave_snapshot();
    const StepKey step{StepKind::kHealBackup, fmt::format("{} of {:.8}", snapshot->name(), holder->id())};
    std::string replica;  // It no longer matters once the call is under way.
    if (const StepOutcome* outcome = outcome_of(step)) {
      if (!outcome->running) return judge_healing(*outcome, *holder);
      note_healing(outcome->report);
      if (has_stalled()) return leave_volume("healing has got no further");
    } else {
      const std::vector<const v1::Replica*> sources = backup_sources(world, *holder);
      if (!is_taken(*snapshot) || sources.empty()) return wait_for(*holder);
      if (is_backing_off(task_.setback()))
        return backup_.set_reason("healing will be tried again: " + task_.setback().error());
      replica = sources[task_.setback().count() % sources.size()]->address();
      *task_.mutable_heard() = now();
    }
    take_step(step, StoreBackup{replica, order_to_heal(*snapshot)});
    wake_in(kProgressInterval);
  }

  v1::Backup backup_;
  v1::BackupTask& task_;
  v1::Verification& verification_;
};

}  // namespace

Plan<v1::Backup> reconcile_verification(const World& world, const v1::Backup& backup,
                                        const StepOutcomes& outcomes) {
  return VerificationPass{world, backup, outcomes}.run();
}

void snapshot_for_healing(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  for (const v1::Backup* backup : pass.world.records.backups_reading(volume)) {
    const std::string& name = backup->task().snapshot();
    if (!backup->task().healing() || name != snapshot_of_head(*backup) ||
        find_snapshot(volume, name) != nullptr || !may_take_snapshot(volume) || is_reverting(volume))
      continue;
    v1::Snapshot& snapshot = *volume.add_snapshots();
    snapshot.set_name(name);
    snapshot.set_volume(volume.name());
    snapshot.set_state(word::kPending);
    snapshot.set_owner(backup->id());
    *snapshot.mutable_created() = pass.now();
  }
}

}  // namespace drover
