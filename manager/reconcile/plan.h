#pragma once

#include <variant>

#include "manager/reconcile/backup_calls.h"
#include "manager/reconcile/step_key.h"
#include "manager/reconcile/world.h"
#include "proto/controller.pb.h"
#include "sparse/base/time.h"

namespace drover {

struct StopProcess {
  std::string name;
};
struct Discard {
  std::string name;
  // A replica is kept if a controller of a later one has used it.
  std::optional<std::uint64_t> generation;
};
struct RemoveSnapshot {
  std::string name;
};
struct RevertTo {
  std::string snapshot;
};
struct Purge {};

using AgentCall = std::variant<v1::ReplicaCreateRequest, v1::ReplicaAdoptRequest, v1::ProcessSpec,
                               StopProcess, Discard, v1::ImagePrepareRequest, v1::ImageSendRequest>;
using ControllerCall =
    std::variant<v1::FrontendSetRequest, v1::ReplicaAddresses, v1::SnapshotCreateRequest, RemoveSnapshot,
                 RevertTo, Purge, v1::VolumeExpandRequest, v1::VolumeCloneRequest, v1::FlattenOrder,
                 v1::ReplicaAddRequest, v1::ReplicaAddress, v1::ScrubOrder>;

// A call that is safe to repeat. A reconciler plans it for as long as it sees the need.
struct Step {
  StepKey key;
  std::variant<AgentCall, ControllerCall, BackupCall> call;
  // For an AgentCall. A ControllerCall goes to the volume's controller.
  std::string node;
};

// What has come of a step since it was first planned.
struct StepOutcome {
  bool running = false;
  Result<void> result;  // Of its latest run.
  unsigned failures = 0;
  // The last that a StoreBackup has told.
  v1::BackupReport report;

  bool has_succeeded() const { return !running && result; }
  bool has_failed() const { return !running && !result; }
};
using StepOutcomes = std::map<StepKey, StepOutcome>;

// The record is stored before any of the steps is taken.
template <class T>
struct Plan {
  std::optional<T> record;  // Absent if it is to be deleted.
  std::vector<Step> steps;
  // When to look again, even if nothing happens.
  std::optional<Duration> wake_after;
  // Another record, to be stored in the same transaction.
  std::optional<T> other;
};

// Collects a plan's steps and deadlines.
class Planner {
 public:
  Planner(const World& of, std::string record_id, const StepOutcomes& outcomes)
      : world{of}, record_id_{std::move(record_id)}, outcomes_{outcomes} {}

  void tell_agent(const std::string& node, StepKey key, AgentCall call);
  void tell_controller(StepKey key, ControllerCall call);
  void take_step(StepKey key, BackupCall call);
  // Null for a step that has not been taken.
  const StepOutcome* outcome_of(const StepKey& key) const;
  bool has_succeeded(const StepKey& key) const;
  // Of the first planned step that has failed, if one has.
  Reason first_failure() const;

  Stamp now() const { return stamp_of(world.now); }
  void wake_in(Duration delay);
  // Each takes a timestamp of the record.
  bool is_from_before_term(const Stamp& stamp) const { return !world.clock->age_of(record_id_, stamp); }
  // Only the time of day can tell it for one from before the term.
  Duration age_of(const Stamp& stamp) const;
  // No deadline counts the time before the term. If it has not passed, the plan wakes when it has.
  bool has_passed(const Stamp& since, Duration duration);

  void count_failure(record::BackoffState& backoff, const Reason& error) const;
  // A second after one failure, and twice as long after each further one.
  bool is_backing_off(const record::BackoffState& backoff);

  template <class T>
  Plan<T> finish(std::optional<T> record) {
    return {std::move(record), std::move(steps_), wake_after_};
  }

  const World& world;

 private:
  const std::string record_id_;
  const StepOutcomes& outcomes_;
  std::vector<Step> steps_;
  std::optional<Duration> wake_after_;
};

}  // namespace drover
