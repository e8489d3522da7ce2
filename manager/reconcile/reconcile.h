#pragma once

#include "manager/reconcile/parts.h"
#include "manager/reconcile/plan.h"

// Pure functions from a record, what is seen and the time to the next record and the steps to take.
// docs/manager-internals.md has the rules.
namespace drover {

struct Observation {
  StepOutcomes outcomes;
  // The latest word of the controller in the record, no older than the end of the steps in `outcomes`. Absent
  // if it has no address yet.
  std::optional<Result<v1::VolumeReport>> controller;
  // What the nodes have under the volume's name, whatever the id, no earlier than their reports in the World.
  std::set<Part> parts;
};

Plan<Volume> reconcile_volume(const World& world, const Volume& volume, const Observation& seen);
Plan<Image> reconcile_image(const World& world, const Image& image, const StepOutcomes& outcomes);
Plan<Backup> reconcile_backup(const World& world, const Backup& backup, const StepOutcomes& outcomes);
// The event log of a volume that is gone.
Plan<record::EventLog> reconcile_deleted_log(const World& world, const record::EventLog& log);

}  // namespace drover
