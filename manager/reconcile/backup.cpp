// Backups: having a replica store one, and taking one out of the target again.

#include "manager/reconcile/backup.h"

#include <google/protobuf/util/time_util.h>

#include "manager/model/backup_target.h"
#include "sparse/transfer/progress.h"

namespace drover {
namespace {

// A rebuild may hold up the removal of the temporary snapshot for long, and the backup is whole without it.
constexpr Duration kTidyingTimeout = std::chrono::seconds{2};

// Trying again, also on another replica, would end the same way.
bool is_final(const Error& error, unsigned failures) {
  const ErrorCode code = error.code();
  if (code == ErrorCode::kUnavailable || code == ErrorCode::kCancelled) return false;
  return (code != ErrorCode::kIo && code != ErrorCode::kCorrupt) || failures >= kMaxFailures;
}

class BackupPass : Planner {
 public:
  BackupPass(const World& of, Backup backup, const StepOutcomes& outcomes)
      : Planner{of, backup.id, outcomes},
        backup_{std::move(backup)},
        status_{backup_.status},
        siblings_{of.records.backups_of(backup_.spec.volume())},
        holder_{find_in(of.records.volumes, status_.holder_id())} {}

  Plan<Backup> run() {
    status_.clear_reason();
    if (needs_snapshot(backup_)) store();
    if (is_unfinished(backup_) && !needs_snapshot(backup_)) complete();
    if (backup_.phase() == BackupPhase::CANCELLED || backup_.phase() == BackupPhase::DELETING) remove();
    const bool is_gone = backup_.phase() == BackupPhase::DELETING && !status_.has_chunks();
    return finish(is_gone ? std::nullopt : std::optional{std::move(backup_)});
  }

 private:
  const Snapshot* snapshot() const {
    return holder_ == nullptr ? nullptr : find_snapshot(*holder_, status_.snapshot());
  }

  Duration timeout() const { return std::chrono::seconds{world.records.settings.backup_wait_seconds()}; }

  // Its chunks stay, so that another backup need not upload them.
  void give_up(const Reason& error) {
    end_task(backup_, BackupPhase::FAILED);
    set_error(status_, error);
  }

  void wait_or_fail(const Reason& reason) {
    set_reason(status_, reason);
    if (!status_.slot().has_since()) *status_.mutable_slot()->mutable_since() = now();
    if (has_passed(status_.slot().since(), timeout()))
      give_up(because(Reason::TIMED_OUT, either(status_.error(), reason)));
  }

  // One of the volume's that has to end first, or null.
  const Backup* one_ahead() const {
    for (const Backup* other : siblings_) {
      const bool is_earlier = is_unfinished(*other) && other->spec.sequence() < backup_.spec.sequence();
      if (other->id != backup_.id && (is_earlier || other->status.slot().running())) return other;
    }
    return nullptr;
  }

  std::size_t backups_from(const std::string& node) const {
    return std::ranges::count_if(world.records.index.ids(By::kBackupNode, node),
                                 [this](const std::string& id) { return id != backup_.id; });
  }

  // After a failure the next one has a go.
  const record::Replica* choose_replica() const {
    std::vector<const record::Replica*> running = backup_sources(world, *holder_);
    if (running.empty()) return nullptr;
    std::ranges::rotate(running, running.begin() + status_.backoff().count() % std::ssize(running));
    return std::ranges::min(running, {},
                            [this](const record::Replica* each) { return backups_from(each->node()); });
  }

  v1::BackupOrder order_for(const Snapshot& snapshot) const {
    v1::BackupOrder order;
    *order.mutable_backup() = address_of(backup_, world.records.backup_target);
    order.set_snapshot_id(snapshot.status.id());
    order.set_id(backup_.spec.manifest_id());
    order.set_volume_id(backup_.spec.volume_id());
    order.set_snapshot_name(backup_.spec.snapshot());
    order.set_created(google::protobuf::util::TimeUtil::ToString(backup_.spec.created()));
    *order.mutable_labels() = backup_.spec.labels();
    order.set_full(backup_.spec.full());
    order.set_bytes_done(status_.bytes_done());
    order.set_rate(backup_.spec.rate());
    order.set_earlier(earlier_backup());
    return order;
  }

  // The latest of the same volume. Another volume's may still help, as after a restore in a new cluster.
  std::string earlier_backup() const {
    std::string own;
    std::string any;
    for (const Backup* other : siblings_) {
      if (other->phase() == BackupPhase::COMPLETED)
        (is_backup_of(*other, *holder_) ? own : any) = other->name();
    }
    return own.empty() ? any : own;
  }

  std::set<std::string> stored_siblings() const {
    std::set<std::string> names;
    for (const Backup* each : siblings_) {
      if (was_stored(*each) && each->status.has_manifest()) names.insert(each->name());
    }
    return names;
  }

  void note_report(const v1::BackupReport& report) {
    const std::uint64_t read = status_.earlier_read_bytes() + report.read_bytes();
    if (read > status_.read_bytes()) *status_.mutable_heard() = now();
    if (report.bytes_done() > status_.bytes_done()) {
      *status_.mutable_slot()->mutable_since() = *status_.mutable_heard() = now();
      status_.clear_error();
    }
    status_.set_bytes_done(std::max(status_.bytes_done(), report.bytes_done()));
    status_.set_bytes_total(std::max(status_.bytes_total(), report.bytes_total()));
    status_.set_progress(Progress{status_.bytes_done(), status_.bytes_total()}.percent());
    status_.set_read_bytes(read);
    status_.set_uploaded_bytes(status_.earlier_uploaded_bytes() + report.uploaded_bytes());
  }

  void follow(const StepOutcome& outcome, const Snapshot& snapshot) {
    note_report(outcome.report);
    if (outcome.has_succeeded()) {
      status_.set_checksum(outcome.report.checksum());
      *status_.mutable_slot() = {};
      *status_.mutable_slot()->mutable_since() = now();
    } else if (outcome.has_failed()) {
      const Error& error = outcome.result.error();
      count_failure(*status_.mutable_backoff(), peer_error(error));
      set_error(status_, status_.backoff().error());
      status_.mutable_slot()->clear_from_node();
      if (is_final(error, status_.backoff().count())) give_up(peer_error(error));
    } else if (has_passed(status_.heard(), timeout())) {
      give_up(because(Reason::BACKUP_STALLED, status_.slot().from_node()));
    } else {
      // The call is under way, so its arguments no longer matter.
      take_step({StepKind::kStoreBackup}, StoreBackup{"", order_for(snapshot)});
      wake_in(kProgressInterval);
    }
  }

  void store() {
    const Snapshot* taken = snapshot();
    if (taken == nullptr) return give_up(because(Reason::SNAPSHOT_GONE, status_.snapshot()));
    if (taken->phase() == SnapshotPhase::FAILED)
      return give_up(because(Reason::SNAPSHOT_FAILED, taken->status.error()));
    if (!taken->is_taken()) return set_reason(status_, because(Reason::AWAITING_SNAPSHOT));
    status_.set_size(taken->status.size());
    if (const StepOutcome* outcome = outcome_of({StepKind::kStoreBackup})) return follow(*outcome, *taken);

    const Backup* ahead = status_.slot().running() ? nullptr : one_ahead();
    const record::Replica* replica = choose_replica();
    const std::size_t limit = world.records.settings.backups_per_node();
    if (ahead != nullptr || (replica != nullptr && backups_from(replica->node()) >= limit)) {
      status_.mutable_slot()->clear_since();
      status_.mutable_slot()->clear_from_node();
      return set_reason(status_, ahead != nullptr
                                     ? because(Reason::QUEUED_BEHIND_BACKUP, ahead->name())
                                     : because(Reason::QUEUED_AT_BACKUP_LIMIT, replica->node(), limit));
    }
    if (replica == nullptr)
      return wait_or_fail(because(Reason::AWAITING_ATTACH, holder_->name(), holder_->status.reason()));
    if (status_.backoff().count() > 0) wait_or_fail(because(Reason::RETRYING));
    if (is_unfinished(backup_) && !is_backing_off(status_.backoff())) begin(*replica, *taken);
  }

  void begin(const record::Replica& replica, const Snapshot& snapshot) {
    enter(status_, BackupPhase::IN_PROGRESS);
    status_.clear_reason();
    record::QueueSlot& slot = *status_.mutable_slot();
    if (!slot.running() || !slot.has_since()) *slot.mutable_since() = now();
    slot.set_running(true);
    slot.set_from_node(replica.node());
    *status_.mutable_heard() = now();
    status_.set_has_manifest(true);
    status_.set_has_chunks(true);
    status_.set_earlier_read_bytes(status_.read_bytes());
    status_.set_earlier_uploaded_bytes(status_.uploaded_bytes());
    take_step({StepKind::kStoreBackup}, StoreBackup{replica.address(), order_for(snapshot)});
    wake_in(kProgressInterval);
  }

  void complete() {
    if (snapshot() != nullptr && snapshot()->spec.owner() == backup_.id &&
        !has_passed(status_.slot().since(), kTidyingTimeout))
      return;
    end_task(backup_, BackupPhase::COMPLETED);
    status_.set_progress(100);
    status_.set_bytes_done(status_.bytes_total());
  }

  // Returns whether it has succeeded. After a failure it lets others go first for a while.
  bool carry_out(const StepKey& step, bool sweeps) {
    const StepOutcome* outcome = outcome_of(step);
    if (outcome != nullptr && !outcome->running) {
      outcome->result ? status_.clear_backoff()
                      : count_failure(*status_.mutable_backoff(), peer_error(outcome->result.error()));
      set_error(status_, status_.backoff().error());
      status_.clear_slot();
      return outcome->has_succeeded();
    }
    if (outcome == nullptr && is_backing_off(status_.backoff())) return false;
    if (sweeps) status_.mutable_slot()->set_running(true);
    set_reason(status_, because(sweeps ? Reason::REMOVING_CHUNKS : Reason::REMOVING_MANIFEST));
    take_step(step, RemoveBackup{address_of(backup_, world.records.backup_target), backup_.spec.manifest_id(),
                                 sweeps ? backup_.id : "", stored_siblings()});
    return false;
  }

  void remove() {
    if (!status_.has_chunks()) return;
    if (const auto restores = world.records.restores_of(backup_); !restores.empty())
      return set_reason(status_, because(Reason::KEPT_FOR_READER, restores.front()->name()));
    if (status_.has_manifest() && !carry_out({StepKind::kRemoveManifest}, false)) return;
    status_.set_has_manifest(false);
    // What a backup has uploaded so far is in no manifest, and has to last through a break between two tries.
    for (const Backup* other : siblings_) {
      if (other->id != backup_.id && other->status.slot().running() && !status_.slot().running())
        return set_reason(status_, because(Reason::CHUNKS_AWAIT_SIBLING, other->name()));
    }
    if (carry_out({StepKind::kRemoveChunks}, true)) status_.set_has_chunks(false);
  }

  Backup backup_;
  record::BackupStatus& status_;
  const std::vector<const Backup*> siblings_;
  const Volume* const holder_;
};

}  // namespace

std::vector<const record::Replica*> backup_sources(const World& world, const Volume& holder) {
  std::vector<const record::Replica*> running;
  if (!holder.status.has_controller() || holder.status.controller().has_troubled_since()) return running;
  for (const record::Replica& replica : holder.replicas()) {
    const v1::ProcessInfo* process = world.process(replica.node(), replica.name());
    if (is_usable(replica) && process != nullptr && process->state() == v1::ProcessInfo::RUNNING &&
        process->address() == replica.address())
      running.push_back(&replica);
  }
  return running;
}

Plan<Backup> reconcile_backup(const World& world, const Backup& backup, const StepOutcomes& outcomes) {
  Backup next = backup;
  honour_cancellation(next, world.now);
  if (is_verifying(next)) return reconcile_verification(world, next, outcomes);
  return BackupPass{world, std::move(next), outcomes}.run();
}

}  // namespace drover
