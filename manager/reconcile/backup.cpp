// Backups: having a replica store one, and taking one out of the target again.

#include "manager/reconcile/backup.h"

#include <google/protobuf/util/time_util.h>

#include "manager/model/backup_target.h"
#include "sparse/base/text.h"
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
  BackupPass(const World& of, v1::Backup backup, const StepOutcomes& outcomes)
      : Planner{of, backup.id(), outcomes},
        backup_{std::move(backup)},
        task_{*backup_.mutable_task()},
        siblings_{of.records.backups_of(backup_.volume())},
        holder_{find_in(of.records.volumes, task_.holder_id())} {}

  Plan<v1::Backup> run() {
    backup_.clear_reason();
    if (needs_snapshot(backup_)) store();
    if (is_unfinished(backup_) && !needs_snapshot(backup_)) complete();
    if (backup_.state() == word::kCancelled || backup_.state() == word::kDeleting) remove();
    const bool is_gone = backup_.state() == word::kDeleting && !task_.has_chunks();
    return finish(is_gone ? std::nullopt : std::optional{std::move(backup_)});
  }

 private:
  const v1::Snapshot* snapshot() const {
    return holder_ == nullptr ? nullptr : find_snapshot(*holder_, task_.snapshot());
  }

  Duration timeout() const { return std::chrono::seconds{world.records.settings.backup_wait_seconds()}; }

  // Its chunks stay, so that another backup need not upload them.
  void give_up(const std::string& error) {
    end_task(backup_, word::kFailed);
    backup_.set_error(printable(error));
  }

  void wait_or_fail(const std::string& reason) {
    backup_.set_reason(printable(reason));
    if (!task_.turn().has_since()) *task_.mutable_turn()->mutable_since() = now();
    if (has_passed(task_.turn().since(), timeout()))
      give_up("timed out: " + (backup_.error().empty() ? reason : backup_.error()));
  }

  // One of the volume's that has to end first, or null.
  const v1::Backup* one_ahead() const {
    for (const v1::Backup* other : siblings_) {
      const bool is_earlier = is_unfinished(*other) && other->task().sequence() < task_.sequence();
      if (other->id() != backup_.id() && (is_earlier || other->task().turn().running())) return other;
    }
    return nullptr;
  }

  std::size_t backups_from(const std::string& node) const {
    return std::ranges::count_if(world.records.index.ids(By::kBackupNode, node),
                                 [this](const std::string& id) { return id != backup_.id(); });
  }

  // After a failure the next one has a go.
  const v1::Replica* choose_replica() const {
    std::vector<const v1::Replica*> running = backup_sources(world, *holder_);
    if (running.empty()) return nullptr;
    std::ranges::rotate(running, running.begin() + task_.setback().count() % std::ssize(running));
    return std::ranges::min(running, {},
                            [this](const v1::Replica* each) { return backups_from(each->node()); });
  }

  v1::BackupOrder order_for(const v1::Snapshot& snapshot) const {
    v1::BackupOrder order;
    *order.mutable_backup() = address_of(backup_, world.records.backup_target);
    order.set_snapshot_id(snapshot.id());
    order.set_id(task_.manifest_id());
    order.set_volume_id(backup_.volume_id());
    order.set_snapshot_name(backup_.snapshot());
    order.set_created(google::protobuf::util::TimeUtil::ToString(backup_.created()));
    *order.mutable_labels() = backup_.labels();
    order.set_full(backup_.full());
    order.set_bytes_done(backup_.bytes_done());
    order.set_rate(backup_.rate());
    order.set_earlier(earlier_backup());
    return order;
  }

  // The latest of the same volume. Another volume's may still help, as after a restore in a new cluster.
  std::string earlier_backup() const {
    std::string own;
    std::string any;
    for (const v1::Backup* other : siblings_) {
      if (other->state() == word::kCompleted) (is_backup_of(*other, *holder_) ? own : any) = other->name();
    }
    return own.empty() ? any : own;
  }

  std::set<std::string> stored_siblings() const {
    std::set<std::string> names;
    for (const v1::Backup* each : siblings_) {
      if (was_stored(*each) && each->task().has_manifest()) names.insert(each->name());
    }
    return names;
  }

  void note_report(const v1::BackupReport& report) {
    const std::uint64_t read = task_.earlier_read_bytes() + report.read_bytes();
    if (read > backup_.read_bytes()) *task_.mutable_heard() = now();
    if (report.bytes_done() > backup_.bytes_done()) {
      *task_.mutable_turn()->mutable_since() = *task_.mutable_heard() = now();
      backup_.clear_error();
    }
    backup_.set_bytes_done(std::max(backup_.bytes_done(), report.bytes_done()));
    backup_.set_bytes_total(std::max(backup_.bytes_total(), report.bytes_total()));
    backup_.set_progress(Progress{backup_.bytes_done(), backup_.bytes_total()}.percent());
    backup_.set_read_bytes(read);
    backup_.set_uploaded_bytes(task_.earlier_uploaded_bytes() + report.uploaded_bytes());
  }

  void follow(const StepOutcome& outcome, const v1::Snapshot& snapshot) {
    note_report(outcome.report);
    if (outcome.has_succeeded()) {
      backup_.set_checksum(outcome.report.checksum());
      *task_.mutable_turn() = {};
      *task_.mutable_turn()->mutable_since() = now();
    } else if (outcome.has_failed()) {
      const Error& error = outcome.result.error();
      count_failure(*task_.mutable_setback(), error.message());
      backup_.set_error(task_.setback().error());
      task_.mutable_turn()->clear_from_node();
      if (is_final(error, task_.setback().count())) give_up(error.message());
    } else if (has_passed(task_.heard(), timeout())) {
      give_up(fmt::format("timed out: the replica on {} has got no further", task_.turn().from_node()));
    } else {
      // The call is under way, so its arguments no longer matter.
      take_step({StepKind::kStoreBackup}, StoreBackup{"", order_for(snapshot)});
      wake_in(kProgressInterval);
    }
  }

  void store() {
    const v1::Snapshot* taken = snapshot();
    if (taken == nullptr) return give_up("the snapshot " + task_.snapshot() + " is gone");
    if (taken->state() == word::kFailed) return give_up("take the snapshot: " + taken->error());
    if (!is_taken(*taken)) return backup_.set_reason("waiting for the snapshot");
    backup_.set_size(taken->size());
    if (const StepOutcome* outcome = outcome_of({StepKind::kStoreBackup})) return follow(*outcome, *taken);

    const v1::Backup* ahead = task_.turn().running() ? nullptr : one_ahead();
    const v1::Replica* replica = choose_replica();
    const std::size_t limit = world.records.settings.backups_per_node();
    if (ahead != nullptr || (replica != nullptr && backups_from(replica->node()) >= limit)) {
      task_.mutable_turn()->clear_since();
      task_.mutable_turn()->clear_from_node();
      return backup_.set_reason(
          ahead != nullptr ? "queued behind " + ahead->name()
                           : fmt::format("queued: {} is at its limit of {}", replica->node(), limit));
    }
    if (replica == nullptr)
      return wait_or_fail(fmt::format("waiting for {} to attach{}{}", holder_->name(),
                                      holder_->reason().empty() ? "" : ": ", holder_->reason()));
    if (task_.setback().count() > 0) wait_or_fail("it will be tried again");
    if (is_unfinished(backup_) && !is_backing_off(task_.setback())) begin(*replica, *taken);
  }

  void begin(const v1::Replica& replica, const v1::Snapshot& snapshot) {
    backup_.set_state(word::kInProgress);
    backup_.clear_reason();
    v1::QueueSlot& slot = *task_.mutable_turn();
    if (!slot.running() || !slot.has_since()) *slot.mutable_since() = now();
    slot.set_running(true);
    slot.set_from_node(replica.node());
    *task_.mutable_heard() = now();
    task_.set_has_manifest(true);
    task_.set_has_chunks(true);
    task_.set_earlier_read_bytes(backup_.read_bytes());
    task_.set_earlier_uploaded_bytes(backup_.uploaded_bytes());
    take_step({StepKind::kStoreBackup}, StoreBackup{replica.address(), order_for(snapshot)});
    wake_in(kProgressInterval);
  }

  void complete() {
    if (snapshot() != nullptr && snapshot()->owner() == backup_.id() &&
        !has_passed(task_.turn().since(), kTidyingTimeout))
      return;
    end_task(backup_, word::kCompleted);
    backup_.set_progress(100);
    backup_.set_bytes_done(backup_.bytes_total());
  }

  // Returns whether it has succeeded. After a failure it lets others go first for a while.
  bool carry_out(const StepKey& step, bool sweeps) {
    const StepOutcome* outcome = outcome_of(step);
    if (outcome != nullptr && !outcome->running) {
      outcome->result ? task_.clear_setback()
                      : count_failure(*task_.mutable_setback(), outcome->result.error().message());
      backup_.set_error(task_.setback().error());
      task_.clear_turn();
      return outcome->has_succeeded();
    }
    if (outcome == nullptr && is_backing_off(task_.setback())) return false;
    if (sweeps) task_.mutable_turn()->set_running(true);
    backup_.set_reason(sweeps ? "removing its chunks" : "removing its manifest");
    take_step(step, RemoveBackup{address_of(backup_, world.records.backup_target), task_.manifest_id(),
                                 sweeps ? backup_.id() : "", stored_siblings()});
    return false;
  }

  void remove() {
    if (!task_.has_chunks()) return;
    if (const auto restores = world.records.restores_of(backup_); !restores.empty())
      return backup_.set_reason("it stays while " + restores.front()->name() + " reads from it");
    if (task_.has_manifest() && !carry_out({StepKind::kRemoveManifest}, false)) return;
    task_.set_has_manifest(false);
    // What a backup has uploaded so far is in no manifest, and has to last through a break between two tries.
    for (const v1::Backup* other : siblings_) {
      if (other->id() != backup_.id() && other->task().turn().running() && !task_.turn().running())
        return backup_.set_reason("its chunks are removed after the work on " + other->name());
    }
    if (carry_out({StepKind::kRemoveChunks}, true)) task_.set_has_chunks(false);
  }

  v1::Backup backup_;
  v1::BackupTask& task_;
  const std::vector<const v1::Backup*> siblings_;
  const v1::Volume* const holder_;
};

}  // namespace

std::vector<const v1::Replica*> backup_sources(const World& world, const v1::Volume& holder) {
  std::vector<const v1::Replica*> running;
  if (!holder.has_engine() || holder.engine().has_troubled_since()) return running;
  for (const v1::Replica& replica : holder.replicas()) {
    const v1::ProcessInfo* process = world.process(replica.node(), replica.name());
    if (is_usable(replica) && process != nullptr && process->state() == v1::ProcessInfo::RUNNING &&
        process->address() == replica.address())
      running.push_back(&replica);
  }
  return running;
}

Plan<v1::Backup> reconcile_backup(const World& world, const v1::Backup& backup,
                                  const StepOutcomes& outcomes) {
  if (is_verifying(backup)) return reconcile_verification(world, backup, outcomes);
  return BackupPass{world, backup, outcomes}.run();
}

}  // namespace drover
