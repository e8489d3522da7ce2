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
  std::optional<Result<v1::VolumeReport>> engine;
  // What the nodes have under the volume's name, whatever the id, no earlier than their reports in the World.
  std::set<Part> parts;
};

Plan<v1::Volume> reconcile_volume(const World& world, const v1::Volume& volume, const Observation& seen);
Plan<v1::Image> reconcile_image(const World& world, const v1::Image& image, const StepOutcomes& outcomes);
Plan<v1::Backup> reconcile_backup(const World& world, const v1::Backup& backup, const StepOutcomes& outcomes);
// The event log of a volume that is gone.
Plan<v1::EventList> reconcile_deleted_log(const World& world, const v1::EventList& log);

}  // namespace drover
