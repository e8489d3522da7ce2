#include "manager/model/change_events.h"

#include <fmt/format.h>

#include "manager/messages/backups.h"
#include "manager/messages/names.h"
#include "manager/model/jobs.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

using Kind = ChangeEvent::Kind;

std::string because(const std::string& reason) { return reason.empty() ? "" : ": " + reason; }

// The state that it has just entered, or nothing.
template <class Status>
std::string entered(const Status& before, const Status& after) {
  return after.state() == before.state() ? "" : after.state();
}

class VolumeChange {
 public:
  VolumeChange(const v1::Volume& before, const v1::Volume& after) : before_{before}, after_{after} {}

  std::vector<ChangeEvent> tell() && {
    if (before_.id().empty()) tell_creation();
    tell_requests();
    tell_warnings();
    // The rest would only list the parts that go.
    if (after_.deleting() && after_.replicas().empty()) return std::move(told_);
    tell_snapshots();
    tell_clone();
    tell_flatten();
    tell_scrub();
    tell_replicas();
    tell_service();
    tell_outcomes();
    return std::move(told_);
  }

 private:
  template <class... Args>
  void add(Kind kind, const char* job, fmt::format_string<Args...> format, Args&&... args) {
    told_.push_back({kind, job, fmt::format(format, std::forward<Args>(args)...)});
  }

  void tell_creation() {
    const std::string origin = after_.data_source().empty()
                                   ? (after_.importing() ? " for an import" : "")
                                   : fmt::format(" from {} ({})", after_.data_source(), after_.clone_mode());
    add(Kind::kNote, word::kVolume, "created{}: {}", origin, format_size(after_.size()));
  }

  void tell_requests() {
    if (before_.id().empty()) return;
    if (after_.deleting() && !before_.deleting()) add(Kind::kNote, word::kVolume, "being deleted");
    if (after_.number_of_replicas() != before_.number_of_replicas())
      add(Kind::kNote, word::kVolume, "the replica count is now {}", after_.number_of_replicas());
    if (after_.bookkeeping().has_salvage_requested() && !before_.bookkeeping().has_salvage_requested())
      add(Kind::kWarning, word::kVolume, "a salvage is asked for, which may lose writes");
    if (entered(before_.recovery(), after_.recovery()) != word::kPending) return;
    add(Kind::kNote, word::kRecovery, "being recovered from {}", after_.recovery().backup());
    if (!after_.recovery().warning().empty())
      add(Kind::kWarning, word::kRecovery, "{}", after_.recovery().warning());
  }

  void tell_warnings() {
    for (const std::string& warning : after_.warnings()) {
      if (std::ranges::count(before_.warnings(), warning) == 0)
        add(Kind::kWarning, word::kVolume, "{}", warning);
    }
    if (after_.bookkeeping().outdated() && !before_.bookkeeping().outdated() && !before_.id().empty())
      add(Kind::kWarning, word::kVolume, "its record was older than its replicas, and now follows them");
  }

  void tell_snapshots() {
    std::map<std::string_view, const v1::Snapshot*> earlier;
    for (const v1::Snapshot& each : before_.snapshots()) earlier[each.name()] = &each;
    for (const v1::Snapshot& each : after_.snapshots()) {
      const auto was = earlier.extract(each.name());
      const std::string state = was ? entered(*was.mapped(), each) : each.state();
      if (state == word::kReady && was)
        add(Kind::kNote, word::kSnapshot, "took the snapshot {}", each.name());
      if (state == word::kFailed)
        add(Kind::kWarning, word::kSnapshot, "the snapshot {} has failed: {}", each.name(), each.error());
    }
    for (const auto& [name, gone] : earlier)
      add(Kind::kNote, word::kSnapshot, "removed the snapshot {}", name);
  }

  void tell_clone() {
    const v1::CloneStatus& was = before_.clone_status();
    const v1::CloneStatus& clone = after_.clone_status();
    const char* job = kind_of_copy(after_);
    if (before_.id().empty()) return;
    if (clone.reason().starts_with(word::kQueued) && !was.reason().starts_with(word::kQueued))
      add(Kind::kNote, job, "{}", clone.reason());
    if (clone.turn().running() && !was.turn().running())
      add(Kind::kBegun, job, "attempt {} has begun", clone.attempt_count());
    if (entered(was, clone) == word::kCompleted) {
      add(Kind::kCompleted, job, "completed{}",
          is_instant(after_) ? ", without a copy" : because(format_size(clone.bytes_total()) + " of data"));
    }
    const bool is_final = !clone.has_next_attempt_at();
    if (clone.state() == word::kFailed &&
        (was.state() != word::kFailed || (is_final && was.has_next_attempt_at()) ||
         clone.attempt_count() != was.attempt_count())) {
      add(Kind::kFailed, job, "attempt {} has failed, and {} follows: {}", clone.attempt_count(),
          is_final ? "none" : "another", clone.error());
    }
  }

  void tell_flatten() {
    const v1::Flatten& flatten = after_.flatten();
    if (flatten.turn().running() && !before_.flatten().turn().running())
      add(Kind::kBegun, word::kFlatten, "begun");
    const std::string state = entered(before_.flatten(), flatten);
    if (state == word::kCompleted) add(Kind::kCompleted, word::kFlatten, "completed");
    if (state == word::kFailed) add(Kind::kFailed, word::kFlatten, "failed: {}", flatten.error());
    if (!after_.origin().trouble().empty() && before_.origin().trouble().empty())
      add(Kind::kWarning, word::kVolume, "its source cannot be read: {}", after_.origin().trouble());
  }

  void tell_scrub() {
    const v1::Scrub& scrub = after_.scrub();
    const std::string state = entered(before_.scrub(), scrub);
    if (state == word::kPending) add(Kind::kNote, word::kScrub, "begun");
    if (state == word::kFailed) add(Kind::kWarning, word::kScrub, "failed: {}", scrub.error());
    if (state == word::kCompleted) {
      add(scrub.repaired_blocks() == 0 ? Kind::kNote : Kind::kWarning, word::kScrub,
          "completed: {} blocks had to be repaired", scrub.repaired_blocks());
    }
  }

  void tell_repairs(const v1::Repairs& was, const v1::Replica& replica) {
    const v1::Repairs& repairs = replica.repairs();
    if (repairs.engine_repairs() == 0 ||
        (repairs.engine() == was.engine() && repairs.engine_repairs() == was.engine_repairs()))
      return;
    const std::uint32_t blocks = repairs.blocks() - was.blocks();
    add(Kind::kWarning, word::kRepair, "repaired {} block{} on {}: {}", blocks, blocks == 1 ? "" : "s",
        replica.node(), repairs.latest());
  }

  void tell_replica(const v1::Replica& was, const v1::Replica& replica) {
    const std::string& node = replica.node();
    tell_repairs(was.repairs(), replica);
    const bool ends_rebuild = was.rebuild().running() && !replica.rebuild().running();
    if (ends_rebuild && replica.current()) {
      add(Kind::kCompleted, word::kRebuild, "the replica on {} is whole", node);
    } else if (ends_rebuild) {
      add(Kind::kFailed, word::kRebuild, "stopped on {}{}", node, because(replica.reason()));
    } else if (replica.has_failed_at() && !was.has_failed_at()) {
      add(Kind::kWarning, word::kReplica, "the replica on {} has failed{}", node, because(replica.reason()));
    } else if (was.has_failed_at() && !replica.has_failed_at()) {
      add(Kind::kNote, word::kReplica, "the replica on {} is back", node);
    }
    if (replica.rebuild().running() && !was.rebuild().running())
      add(Kind::kBegun, word::kRebuild, "begun on {}", node);
  }

  void tell_replicas() {
    std::vector<std::string> placed;
    for (const v1::Replica& replica : after_.replicas()) {
      const v1::Replica* was = find_by(before_.replicas(), replica.name(), &v1::Replica::name);
      if (was == nullptr) placed.push_back(replica.node());
    }
    if (!placed.empty()) add(Kind::kNote, word::kReplica, "placed on {}", fmt::join(placed, ", "));
    for (const v1::Replica& replica : after_.replicas()) {
      const v1::Replica* was = find_by(before_.replicas(), replica.name(), &v1::Replica::name);
      tell_replica(was == nullptr ? v1::Replica::default_instance() : *was, replica);
    }
    for (const v1::Replica& was : before_.replicas()) {
      if (find_by(after_.replicas(), was.name(), &v1::Replica::name) == nullptr)
        add(Kind::kNote, word::kReplica, "dropped the replica on {}", was.node());
    }
  }

  void tell_service() {
    // A successor that keeps failing in the same way is told of once.
    const v1::Bookkeeping& was = before_.bookkeeping();
    const v1::Bookkeeping& is = after_.bookkeeping();
    if (is.engine_lost() &&
        (!was.engine_lost() || is.engine_setback().error() != was.engine_setback().error()))
      add(Kind::kControllerLost, word::kAttach, "its controller has failed: {}", is.engine_setback().error());
    if (after_.endpoint() != before_.endpoint()) {
      after_.endpoint().empty() ? add(Kind::kNote, word::kAttach, "no longer served")
                                : add(Kind::kNote, word::kAttach, "served from {} at {}",
                                      after_.engine().node(), after_.endpoint());
    }
    const std::string& robustness = after_.robustness();
    if (robustness == before_.robustness() || robustness == word::kUnknown || robustness.empty()) return;
    // A new clone is degraded until its other replicas are built.
    const bool is_expected = robustness == word::kHealthy || before_.robustness() == word::kUnknown;
    add(is_expected && robustness != word::kFaulted ? Kind::kNote : Kind::kWarning, word::kVolume, "{}{}",
        robustness, robustness == word::kHealthy ? "" : because(after_.reason()));
  }

  void tell_outcomes() {
    const std::string adoption = entered(before_.adoption(), after_.adoption());
    if (adoption == word::kCompleted) add(Kind::kNote, word::kVolume, "adopted");
    if (adoption == word::kFailed)
      add(Kind::kWarning, word::kVolume, "its adoption has failed: {}", after_.adoption().error());
    if (before_.importing() && !after_.importing()) add(Kind::kNote, word::kImport, "completed");
    if (after_.current_size() > before_.current_size() && !before_.id().empty())
      add(Kind::kNote, word::kExpand, "expanded to {}", format_size(after_.current_size()));
    if (!after_.expansion_error().empty() && before_.expansion_error().empty())
      add(Kind::kWarning, word::kExpand, "failed: {}", after_.expansion_error());
    const std::string revert = entered(before_.revert(), after_.revert());
    if (revert == word::kCompleted)
      add(Kind::kNote, word::kRevert, "reverted to {}", after_.revert().snapshot());
    if (revert == word::kFailed) add(Kind::kWarning, word::kRevert, "failed: {}", after_.revert().error());
    const std::string recovery = entered(before_.recovery(), after_.recovery());
    if (recovery == word::kCompleted)
      add(Kind::kNote, word::kRecovery, "recovered from {}", after_.recovery().backup());
    if (const std::string& kept = after_.recovery().predecessor_id();
        recovery == word::kCompleted && !kept.empty()) {
      add(Kind::kNote, word::kRecovery, "its earlier content stays in the snapshot {} until it is flattened",
          snapshot_before_recovery(kept));
    }
    if (recovery == word::kFailed)
      add(Kind::kWarning, word::kRecovery, "failed: {}", after_.recovery().error());
  }

  const v1::Volume& before_;
  const v1::Volume& after_;
  std::vector<ChangeEvent> told_;
};

}  // namespace

std::vector<ChangeEvent> events_between(const v1::Volume* before, const v1::Volume& after) {
  return VolumeChange{before == nullptr ? v1::Volume::default_instance() : *before, after}.tell();
}

std::vector<ChangeEvent> events_between(const v1::Backup* before, const v1::Backup& after) {
  // One that is found in the target has not just happened.
  if (before == nullptr) return {};
  const auto one = [&after](Kind kind, const std::string& what) {
    return std::vector<ChangeEvent>{
        {kind, word::kBackup, fmt::format("the backup {} {}", after.name(), what)}};
  };
  const std::string state = entered(*before, after);
  if (state == word::kInProgress) return one(Kind::kBegun, "has begun");
  if (state == word::kCompleted && before->state() == word::kInProgress)
    return one(Kind::kCompleted,
               fmt::format("is completed: {} uploaded", format_size(after.uploaded_bytes())));
  if (state == word::kFailed) return one(Kind::kFailed, "has failed: " + after.error());
  if (state == word::kCancelled) return one(Kind::kNote, "is cancelled");
  if (state == word::kDeleting) return one(Kind::kNote, "is being deleted");
  if (after.state() == word::kInProgress && after.error() != before->error() && !after.error().empty())
    return one(Kind::kWarning, "will be tried again: " + after.error());
  const v1::Verification& verification = after.verification();
  const std::string verdict = entered(before->verification(), verification);
  if (verdict == word::kFailed)
    return one(Kind::kWarning, "has failed its verification: " + verification.error());
  if (verdict == word::kCompleted) {
    return one(verification.healed_chunks() == 0 ? Kind::kNote : Kind::kWarning,
               fmt::format("is verified: {} of its {} chunks had to be healed", verification.healed_chunks(),
                           verification.checked_chunks()));
  }
  return {};
}

}  // namespace drover
