#include "manager/model/change_events.h"

#include <fmt/format.h>

#include "manager/messages/names.h"
#include "manager/model/jobs.h"
#include "manager/model/sentences.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

using Kind = ChangeEvent::Kind;

std::string as_cause(const Reason& reason) { return is_given(reason) ? ": " + sentence_of(reason) : ""; }

template <class Part, class Phase>
bool has_entered(const Part& before, const Part& after, Phase phase) {
  return after.phase() == phase && before.phase() != phase;
}

// A cancellation is told with its request.
Recovery as_shown(Recovery recovery) {
  honour_cancellation(recovery);
  return recovery;
}

Backup as_shown(Backup backup) {
  honour_cancellation(backup, {});
  return backup;
}

class VolumeChange {
 public:
  VolumeChange(const Volume& before, const Volume& after) : before_{before}, after_{after} {}

  std::vector<ChangeEvent> tell() && {
    is_new() ? tell_creation() : tell_requests();
    tell_warnings();
    // The rest would only list the parts that go.
    if (after_.is_deleting() && after_.replicas().empty()) return std::move(told_);
    tell_snapshots();
    if (!is_new()) tell_clone();
    tell_flatten();
    tell_scrub();
    tell_replicas();
    tell_service();
    tell_handover();
    tell_outcomes();
    tell_recovery();
    return std::move(told_);
  }

 private:
  bool is_new() const { return before_.id.empty(); }

  template <class... Args>
  void add(Kind kind, const char* job, fmt::format_string<Args...> format, Args&&... args) {
    told_.push_back({kind, job, fmt::format(format, std::forward<Args>(args)...)});
  }

  void tell_creation() {
    std::string origin = after_.spec.importing() ? " for an import" : "";
    if (after_.clone.exists())
      origin =
          fmt::format(" from {} ({})", after_.clone.spec.data_source(), word_of(after_.spec.clone_mode()));
    add(Kind::kNote, word::kVolume, "created{}: {}", origin, format_size(after_.size()));
  }

  void tell_requests() {
    if (after_.is_deleting() && !before_.is_deleting()) add(Kind::kNote, word::kVolume, "being deleted");
    if (after_.spec.number_of_replicas() != before_.spec.number_of_replicas())
      add(Kind::kNote, word::kVolume, "the replica count is now {}", after_.spec.number_of_replicas());
    if (is_salvaging(after_) && !is_salvaging(before_))
      add(Kind::kWarning, word::kVolume, "a salvage is asked for, which may lose writes");
    if (!is_recovering(after_) || is_recovering(before_)) return;
    add(Kind::kNote, word::kRecovery, "being recovered from {}", after_.recovery.spec.backup());
    if (is_given(after_.recovery.spec.warning()))
      add(Kind::kWarning, word::kRecovery, "{}", sentence_of(after_.recovery.spec.warning()));
  }

  void tell_warnings() {
    for (const Reason& warning : after_.status.warnings()) {
      if (std::ranges::none_of(before_.status.warnings(),
                               [&warning](const Reason& each) { return are_equal(each, warning); }))
        add(Kind::kWarning, word::kVolume, "{}", sentence_of(warning));
    }
    if (after_.status.outdated() && !before_.status.outdated() && !is_new())
      add(Kind::kWarning, word::kVolume, "its record was older than its replicas, and now follows them");
  }

  void tell_snapshots() {
    std::map<std::string_view, const Snapshot*> earlier;
    for (const Snapshot& each : before_.snapshots) earlier[each.name()] = &each;
    for (const Snapshot& each : after_.snapshots) {
      const auto was = earlier.extract(each.name());
      if (was && has_entered(*was.mapped(), each, SnapshotPhase::READY))
        add(Kind::kNote, word::kSnapshot, "took the snapshot {}", each.name());
      if (was && has_entered(*was.mapped(), each, SnapshotPhase::FAILED))
        add(Kind::kWarning, word::kSnapshot, "the snapshot {} has failed{}", each.name(),
            as_cause(each.status.error()));
    }
    for (const auto& [name, gone] : earlier)
      add(Kind::kNote, word::kSnapshot, "removed the snapshot {}", name);
  }

  void tell_clone() {
    const record::CloneStatus& was = before_.clone.status;
    const record::CloneStatus& clone = after_.clone.status;
    const char* job = kind_of_copy(after_);
    if (is_cloning(after_) && is_queued(after_.status.reason()) && !is_queued(before_.status.reason()))
      add(Kind::kNote, job, "{}", sentence_of(after_.status.reason()));
    if (clone.slot().running() && !was.slot().running())
      add(Kind::kBegun, job, "attempt {} has begun", clone.attempt_count());
    if (has_entered(was, clone, ClonePhase::COMPLETED)) {
      add(Kind::kCompleted, job, "completed{}",
          is_instant(after_) ? ", without a copy" : ": " + format_size(clone.bytes_total()) + " of data");
    }
    const bool is_final = clone.phase() == ClonePhase::FAILED;
    if ((is_final || clone.phase() == ClonePhase::BACKING_OFF) &&
        (clone.phase() != was.phase() || clone.attempt_count() != was.attempt_count())) {
      add(Kind::kFailed, job, "attempt {} has failed, and {} follows{}", clone.attempt_count(),
          is_final ? "none" : "another", as_cause(clone.error()));
    }
  }

  void tell_flatten() {
    const record::FlattenStatus& was = before_.flatten.status;
    const record::FlattenStatus& flatten = after_.flatten.status;
    if (flatten.slot().running() && !was.slot().running()) add(Kind::kBegun, word::kFlatten, "begun");
    if (has_entered(was, flatten, OperationPhase::COMPLETED))
      add(Kind::kCompleted, word::kFlatten, "completed");
    if (has_entered(was, flatten, OperationPhase::FAILED))
      add(Kind::kFailed, word::kFlatten, "failed{}", as_cause(flatten.error()));
    if (const std::string& trouble = after_.status.origin().trouble();
        !trouble.empty() && before_.status.origin().trouble().empty())
      add(Kind::kWarning, word::kVolume, "its source cannot be read: {}", trouble);
  }

  void tell_scrub() {
    const record::ScrubStatus& was = before_.scrub.status;
    const record::ScrubStatus& scrub = after_.scrub.status;
    if (has_entered(was, scrub, OperationPhase::PENDING)) add(Kind::kNote, word::kScrub, "begun");
    if (has_entered(was, scrub, OperationPhase::FAILED))
      add(Kind::kWarning, word::kScrub, "failed{}", as_cause(scrub.error()));
    if (has_entered(was, scrub, OperationPhase::COMPLETED)) {
      add(scrub.repaired_blocks() == 0 ? Kind::kNote : Kind::kWarning, word::kScrub,
          "completed: {} blocks had to be repaired", scrub.repaired_blocks());
    }
  }

  void tell_repairs(const record::Repairs& was, const record::Replica& replica) {
    const record::Repairs& repairs = replica.repairs();
    if (repairs.controller_repairs() == 0 || (repairs.controller() == was.controller() &&
                                              repairs.controller_repairs() == was.controller_repairs()))
      return;
    const std::uint32_t blocks = repairs.blocks() - was.blocks();
    add(Kind::kWarning, word::kRepair, "repaired {} block{} on {}: {}", blocks, blocks == 1 ? "" : "s",
        replica.node(), repairs.latest());
  }

  void tell_replica(const record::Replica& was, const record::Replica& replica) {
    const std::string& node = replica.node();
    tell_repairs(was.repairs(), replica);
    const bool ends_rebuild = is_rebuilding(was) && !is_rebuilding(replica);
    if (ends_rebuild && replica.current()) {
      add(Kind::kCompleted, word::kRebuild, "the replica on {} is whole", node);
    } else if (ends_rebuild) {
      add(Kind::kFailed, word::kRebuild, "stopped on {}{}", node, as_cause(replica.reason()));
    } else if (replica.has_failed_at() && !was.has_failed_at()) {
      add(Kind::kWarning, word::kReplica, "the replica on {} has failed{}", node, as_cause(replica.reason()));
    } else if (was.has_failed_at() && !replica.has_failed_at()) {
      add(Kind::kNote, word::kReplica, "the replica on {} is back", node);
    }
    if (is_rebuilding(replica) && !is_rebuilding(was)) add(Kind::kBegun, word::kRebuild, "begun on {}", node);
  }

  void tell_replicas() {
    std::vector<std::string> placed;
    for (const record::Replica& replica : after_.replicas()) {
      const record::Replica* was = find_by(before_.replicas(), replica.name(), &record::Replica::name);
      if (was == nullptr) placed.push_back(replica.node());
    }
    if (!placed.empty()) add(Kind::kNote, word::kReplica, "placed on {}", fmt::join(placed, ", "));
    for (const record::Replica& replica : after_.replicas()) {
      const record::Replica* was = find_by(before_.replicas(), replica.name(), &record::Replica::name);
      tell_replica(was == nullptr ? record::Replica::default_instance() : *was, replica);
    }
    for (const record::Replica& was : before_.replicas()) {
      if (find_by(after_.replicas(), was.name(), &record::Replica::name) == nullptr)
        add(Kind::kNote, word::kReplica, "dropped the replica on {}", was.node());
    }
  }

  void tell_service() {
    const record::VolumeStatus& was = before_.status;
    const record::VolumeStatus& is = after_.status;
    // A successor that keeps failing in the same way is told of once.
    if (is.controller_lost() && (!was.controller_lost() || !are_equal(is.controller_backoff().error(),
                                                                      was.controller_backoff().error())))
      add(Kind::kControllerLost, word::kAttach, "its controller has failed{}",
          as_cause(is.controller_backoff().error()));
    if (is.endpoint() != was.endpoint()) {
      is.endpoint().empty()
          ? add(Kind::kNote, word::kAttach, "no longer served")
          : add(Kind::kNote, word::kAttach, "served from {} at {}", is.controller().node(), is.endpoint());
    }
    if (is.robustness() == was.robustness() || is.robustness() == Robustness::UNKNOWN) return;
    const bool is_healthy = is.robustness() == Robustness::HEALTHY;
    // A new clone is degraded until its other replicas are built.
    const bool is_expected =
        is_healthy || (was.robustness() == Robustness::UNKNOWN && is.robustness() != Robustness::FAULTED);
    add(is_expected ? Kind::kNote : Kind::kWarning, word::kVolume, "{}{}", word_of(is.robustness()),
        is_healthy ? "" : as_cause(is.reason()));
  }

  void tell_handover() {
    const Handover& handover = after_.handover;
    const char* kind = handover.spec.restart() ? "restart" : "move";
    if (has_entered(before_.handover, handover, OperationPhase::COMPLETED))
      add(Kind::kNote, word::kAttach, "the {} has completed", kind);
    if (has_entered(before_.handover, handover, OperationPhase::FAILED))
      add(Kind::kWarning, word::kAttach, "the {} has failed{}", kind, as_cause(handover.status.error()));
  }

  void tell_outcomes() {
    if (has_entered(before_.adoption, after_.adoption, OperationPhase::COMPLETED))
      add(Kind::kNote, word::kVolume, "adopted");
    if (has_entered(before_.adoption, after_.adoption, OperationPhase::FAILED))
      add(Kind::kWarning, word::kVolume, "its adoption has failed{}",
          as_cause(after_.adoption.status.error()));
    if (before_.spec.importing() && !after_.spec.importing()) add(Kind::kNote, word::kImport, "completed");
    if (after_.status.size() > before_.status.size() && !is_new())
      add(Kind::kNote, word::kExpand, "expanded to {}", format_size(after_.status.size()));
    if (has_entered(before_.expansion, after_.expansion, OperationPhase::FAILED))
      add(Kind::kWarning, word::kExpand, "failed{}", as_cause(after_.expansion.status.error()));
    if (has_entered(before_.revert, after_.revert, RevertPhase::COMPLETED))
      add(Kind::kNote, word::kRevert, "reverted to {}", after_.revert.spec.snapshot());
    if (has_entered(before_.revert, after_.revert, RevertPhase::FAILED))
      add(Kind::kWarning, word::kRevert, "failed{}", as_cause(after_.revert.status.error()));
  }

  void tell_recovery() {
    const Recovery was = as_shown(before_.recovery);
    const Recovery recovery = as_shown(after_.recovery);
    if (has_entered(was, recovery, OperationPhase::FAILED))
      add(Kind::kWarning, word::kRecovery, "failed{}", as_cause(recovery.status.error()));
    if (!has_entered(was, recovery, OperationPhase::COMPLETED)) return;
    add(Kind::kNote, word::kRecovery, "recovered from {}", recovery.spec.backup());
    if (const std::string& kept = recovery.status.predecessor_id(); !kept.empty()) {
      add(Kind::kNote, word::kRecovery, "its earlier content stays in the snapshot {} until it is flattened",
          snapshot_before_recovery(kept));
    }
  }

  const Volume& before_;
  const Volume& after_;
  std::vector<ChangeEvent> told_;
};

std::vector<ChangeEvent> backup_events(const Backup& before, const Backup& after) {
  const auto one = [&after](Kind kind, const std::string& what) {
    return std::vector<ChangeEvent>{
        {kind, word::kBackup, fmt::format("the backup {} {}", after.name(), what)}};
  };
  const Reason& error = after.status.error();
  if (has_entered(before, after, BackupPhase::IN_PROGRESS)) return one(Kind::kBegun, "has begun");
  if (after.phase() == BackupPhase::COMPLETED && before.phase() == BackupPhase::IN_PROGRESS)
    return one(Kind::kCompleted,
               fmt::format("is completed: {} uploaded", format_size(after.status.uploaded_bytes())));
  if (has_entered(before, after, BackupPhase::FAILED))
    return one(Kind::kFailed, "has failed" + as_cause(error));
  if (has_entered(before, after, BackupPhase::CANCELLED)) return one(Kind::kNote, "is cancelled");
  if (has_entered(before, after, BackupPhase::DELETING)) return one(Kind::kNote, "is being deleted");
  if (after.phase() == BackupPhase::IN_PROGRESS && is_given(error) &&
      !are_equal(error, before.status.error()))
    return one(Kind::kWarning, "will be tried again" + as_cause(error));
  const record::VerificationStatus& verification = after.verification.status;
  if (has_entered(before.verification.status, verification, VerificationPhase::FAILED))
    return one(Kind::kWarning, "has failed its verification" + as_cause(verification.error()));
  if (!has_entered(before.verification.status, verification, VerificationPhase::COMPLETED)) return {};
  return one(verification.healed_chunks() == 0 ? Kind::kNote : Kind::kWarning,
             fmt::format("is verified: {} of its {} chunks had to be healed", verification.healed_chunks(),
                         verification.checked_chunks()));
}

}  // namespace

std::vector<ChangeEvent> events_between(const Volume* before, const Volume& after) {
  static const Volume kNoVolume;
  return VolumeChange{before == nullptr ? kNoVolume : *before, after}.tell();
}

std::vector<ChangeEvent> events_between(const Backup* before, const Backup& after) {
  // One that is found in the target has not just happened.
  return before == nullptr ? std::vector<ChangeEvent>{} : backup_events(as_shown(*before), as_shown(after));
}

}  // namespace drover
