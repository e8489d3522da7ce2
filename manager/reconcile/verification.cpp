// Verifying a backup. The manager reads it back, so that needs no volume. If chunks are damaged, the
// snapshots of the volumes with its name are tried in turn, and a replica uploads what each still has.

#include "engine/device/names.h"
#include "manager/model/backup_target.h"
#include "manager/reconcile/backup.h"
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
std::string snapshot_of_head(const Backup& backup) {
  const Stamp& requested = backup.verification.spec.requested();
  return fmt::format("verify-{:.8}-{:x}{:08x}", backup.id, requested.seconds(), requested.nanos());
}

bool may_take_snapshot(const Volume& volume) {
  return !volume.is_deleting() && !volume.status.hidden() && !volume.spec.importing() &&
         !lacks_content(volume) && !is_shallow(volume) && !is_recovering(volume) &&
         std::cmp_less(volume.snapshots.size(), kDefaultSnapshotLimit);
}

class VerificationPass : Planner {
 public:
  VerificationPass(const World& of, Backup backup, const StepOutcomes& outcomes)
      : Planner{of, backup.id, outcomes},
        backup_{std::move(backup)},
        status_{backup_.status},
        verification_{backup_.verification.status} {}

  Plan<Backup> run() {
    status_.clear_reason();
    if (verification_.phase() == VerificationPhase::PENDING) await_slot();
    if (verification_.phase() != VerificationPhase::PENDING) is_healing(backup_) ? heal() : read_back();
    return finish(std::optional{std::move(backup_)});
  }

 private:
  std::uint64_t unhealed() const { return verification_.damaged_chunks() - verification_.healed_chunks(); }
  void end(const Reason& error) { end_verification(backup_, error, world.now); }

  // While it heals, the verification's error is what is wrong with one of the chunks.
  void end_with_damage() {
    end(because(Reason::CHUNKS_DAMAGED, unhealed(), verification_.checked_chunks(), verification_.error()));
  }

  void note_headway() {
    *status_.mutable_heard() = now();
    status_.clear_backoff();
  }

  bool has_stalled() {
    return has_passed(status_.heard(), std::chrono::seconds{world.records.settings.backup_wait_seconds()});
  }

  // Backups under one name share their chunks, and so their damage.
  void await_slot() {
    std::size_t running = 0;
    for (const Backup* other : world.records.backups_by(By::kBusyBackup, "")) {
      if (!is_verifying(*other) || other->verification.phase() == VerificationPhase::PENDING) continue;
      if (other->spec.volume() == backup_.spec.volume() ||
          ++running >= world.records.settings.backups_per_node()) {
        set_reason(status_, because(Reason::QUEUED_BEHIND_VERIFICATION, text_of(*other)));
        return wake_in(kQueueCheckInterval);
      }
    }
    enter(verification_, VerificationPhase::READING);
    note_headway();
  }

  // After healing, it is read again only if others have changed the damaged chunks meanwhile.
  bool is_second_reading() const { return verification_.healed_chunks() > 0; }

  void note_reading(const v1::BackupReport& report) {
    if (report.checked_chunks() == 0) return;
    if (report.checked_chunks() != verification_.checked_chunks()) *status_.mutable_heard() = now();
    verification_.set_checked_chunks(report.checked_chunks());
    verification_.set_progress(Progress{report.bytes_done(), report.bytes_total()}.percent());
    if (!is_second_reading()) verification_.set_damaged_chunks(report.damaged_chunks());
  }

  void judge_reading(const StepOutcome& outcome) {
    if (outcome.has_succeeded()) return end({});
    set_error(verification_, peer_error(outcome.result.error()));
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
        status_.clear_version();  // So that the next listing reads its manifest again.
        return end(peer_error(error));
      }
      count_failure(*status_.mutable_backoff(), peer_error(error));
    }
    const bool is_running = outcome != nullptr && outcome->running;
    if (has_stalled())
      return end(is_running ? because(Reason::VERIFICATION_STALLED)
                            : because(Reason::TIMED_OUT, status_.backoff().error()));
    if (!is_running && is_backing_off(status_.backoff()))
      return set_reason(status_, because(Reason::VERIFICATION_RETRYING, status_.backoff().error()));
    // Damage that has been found is counted only by a run from the start.
    const std::uint64_t checked = verification_.damaged_chunks() == 0 ? verification_.checked_chunks() : 0;
    take_step({StepKind::kVerifyBackup},
              VerifyBackup{address_of(backup_, world.records.backup_target), checked});
    wake_in(kProgressInterval);
  }

  HealingSource source_at(const std::string& volume_id, const std::string& snapshot) const {
    if (snapshot == backup_.spec.snapshot()) return {volume_id, Rank::kBackedUp, snapshot};
    return {volume_id, snapshot == snapshot_of_head(backup_) ? Rank::kOfHead : Rank::kOther, snapshot};
  }

  // Whatever volume it is, a chunk is taken only if its SHA-256 is right.
  std::set<HealingSource> healing_sources() const {
    std::set<HealingSource> sources;
    for (const Volume* volume : world.records.volumes_by(By::kName, backup_.spec.volume())) {
      if (lacks_content(*volume) || volume->status.robustness() == Robustness::FAULTED ||
          volume->status.origin().backup_id() == backup_.id)
        continue;
      if (may_take_snapshot(*volume)) sources.insert(source_at(volume->id, snapshot_of_head(backup_)));
      for (const Snapshot& each : volume->snapshots) {
        const bool will_stay =
            each.is_kept() || (each.phase() == SnapshotPhase::READY && !volume->is_deleting());
        if (will_stay && each.spec.owner().empty()) sources.insert(source_at(volume->id, each.name()));
      }
    }
    return sources;
  }

  void heal_from_next(const HealingSource& tried) {
    const std::set<HealingSource> sources = healing_sources();
    const auto next = sources.upper_bound(tried);
    if (next == sources.end()) return end_with_damage();
    enter(verification_, VerificationPhase::HEALING);
    status_.set_holder_id(next->volume_id);
    status_.set_snapshot(next->snapshot);
    note_headway();
  }

  void leave_snapshot() { heal_from_next(source_at(status_.holder_id(), status_.snapshot())); }

  void leave_volume(const Reason& why) {
    if (verification_.error().code() != Reason::SEVERAL)
      set_error(verification_, because(Reason::SEVERAL, verification_.error()));
    add_detail(*verification_.mutable_error(), why);
    heal_from_next({status_.holder_id(), Rank::kPastAll});
  }

  // The progress starts over for each snapshot.
  void note_healing(const v1::BackupReport& report) {
    const std::uint32_t progress = Progress{report.checked_chunks(), unhealed()}.percent();
    if (progress != verification_.progress()) *status_.mutable_heard() = now();
    verification_.set_progress(progress);
  }

  void judge_healing(const StepOutcome& outcome, const Volume& holder) {
    const v1::BackupReport& report = outcome.report;
    verification_.set_healed_chunks(verification_.healed_chunks() +
                                    std::min(unhealed(), report.healed_chunks()));
    if (outcome.result) {
      if (unhealed() == 0) return end({});
      verification_.set_healed_chunks(verification_.damaged_chunks());
      enter(verification_, VerificationPhase::READING);
      return note_headway();
    }
    const Error& error = outcome.result.error();
    if (!report.checksum().empty()) {
      // A restore may have marked more since the backup was read.
      const std::uint64_t left = report.damaged_chunks() - report.healed_chunks();
      verification_.set_damaged_chunks(verification_.healed_chunks() + std::max(left, unhealed()));
      if (report.healed_chunks() > 0) set_error(verification_, peer_error(error));
      return leave_snapshot();
    }
    count_failure(*status_.mutable_backoff(), peer_error(error));
    if (status_.backoff().count() < std::max<unsigned>(kMaxFailures, holder.status.replicas_size())) return;
    leave_volume(error.code() == ErrorCode::kInvalid ? because(Reason::HEALING_UNSUPPORTED)
                                                     : because(Reason::HEALING_FAILED, peer_error(error)));
  }

  v1::BackupOrder order_to_heal(const Snapshot& snapshot) const {
    v1::BackupOrder order;
    *order.mutable_backup() = address_of(backup_, world.records.backup_target);
    // A replica of the first release ignores `heal`, and would store a backup if the order named one.
    order.mutable_backup()->clear_name();
    order.set_earlier(backup_.name());
    order.set_snapshot_id(snapshot.status.id());
    order.set_heal(true);
    return order;
  }

  void wait_for(const Volume& holder) {
    if (has_passed(status_.heard(), kTimeout))
      return leave_volume(because(Reason::HEALER_TIMED_OUT, holder.name(), holder.status.reason()));
    set_reason(status_, because(Reason::AWAITING_HEALER, holder.name(), holder.status.reason()));
  }

  void heal() {
    const Volume* holder = find_in(world.records.volumes, status_.holder_id());
    if (holder == nullptr) return leave_snapshot();
    const Snapshot* snapshot = find_snapshot(*holder, status_.snapshot());
    if (snapshot == nullptr) {
      const bool is_coming = status_.snapshot() == snapshot_of_head(backup_) && may_take_snapshot(*holder);
      return is_coming ? wait_for(*holder) : leave_snapshot();
    }
    if (snapshot->phase() == SnapshotPhase::FAILED) return leave_snapshot();
    const StepKey step{StepKind::kHealBackup, fmt::format("{} of {:.8}", snapshot->name(), holder->id)};
    std::string replica;  // It no longer matters once the call is under way.
    if (const StepOutcome* outcome = outcome_of(step)) {
      if (!outcome->running) return judge_healing(*outcome, *holder);
      note_healing(outcome->report);
      if (has_stalled()) return leave_volume(because(Reason::HEALING_STALLED));
    } else {
      const std::vector<const record::Replica*> sources = backup_sources(world, *holder);
      if (!snapshot->is_taken() || sources.empty()) return wait_for(*holder);
      if (is_backing_off(status_.backoff()))
        return set_reason(status_, because(Reason::HEALING_RETRYING, status_.backoff().error()));
      replica = sources[status_.backoff().count() % sources.size()]->address();
      *status_.mutable_heard() = now();
    }
    take_step(step, StoreBackup{replica, order_to_heal(*snapshot)});
    wake_in(kProgressInterval);
  }

  Backup backup_;
  record::BackupStatus& status_;
  record::VerificationStatus& verification_;
};

}  // namespace

Plan<Backup> reconcile_verification(const World& world, const Backup& backup, const StepOutcomes& outcomes) {
  return VerificationPass{world, backup, outcomes}.run();
}

void snapshot_for_healing(VolumePass& pass) {
  Volume& volume = pass.volume;
  for (const Backup* backup : pass.world.records.backups_reading(volume)) {
    const std::string& name = backup->status.snapshot();
    if (!is_healing(*backup) || name != snapshot_of_head(*backup) || find_snapshot(volume, name) != nullptr ||
        !may_take_snapshot(volume) || is_reverting(volume))
      continue;
    record::SnapshotSpec& spec = volume.snapshots.emplace_back().spec;
    spec.set_name(name);
    spec.set_owner(backup->id);
    *spec.mutable_created() = pass.now();
  }
}

}  // namespace drover
