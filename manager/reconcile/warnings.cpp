// What an operator should know or decide. Each becomes an event when it first appears.

#include "manager/reconcile/disk_space.h"
#include "manager/reconcile/pass.h"

namespace drover {
namespace {

void warn_of_space(VolumePass& pass, v1::Replica& replica) {
  const NodeState* node = pass.world.state_of(replica.node());
  const Fullness fullness = node == nullptr ? Fullness::kNearlyLow : fullness_of(*node);
  if (fullness != Fullness::kNearlyLow) replica.set_low_space(fullness >= Fullness::kLow);
  if (replica.low_space()) {
    pass.volume.add_warnings(fmt::format("the disk of {} is nearly full: it has under {}% free",
                                         replica.node(), kLowSpacePercent));
  }
  if (fullness == Fullness::kFull) {
    pass.volume.add_warnings(
        fmt::format("the disk of {} is full: writes that need new space fail there until volumes or "
                    "snapshots are deleted",
                    replica.node()));
  }
}

std::string warning_of(const VolumePass& pass, const v1::Conflict& conflict) {
  const std::string hazard =
      is_namesake(pass.volume, conflict.name())
          ? "is of another volume with this name, which may have replaced this one, as a recovery does"
          : "may hold writes that this volume lacks (split brain), and is kept aside";
  std::string warning = fmt::format(
      "the replica {0} on {1} {2}; `drover volume adopt NEW-NAME --node {1} --directory {0}` opens it as "
      "another volume",
      conflict.name(), conflict.node(), hazard);
  if (conflict.acknowledged()) return warning;
  return fmt::format("{}, and `drover volume salvage {}` goes on without it", warning, pass.volume.name());
}

}  // namespace

void collect_warnings(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  volume.clear_warnings();
  for (const v1::Conflict& conflict : volume.bookkeeping().conflicts())
    volume.add_warnings(warning_of(pass, conflict));
  if (volume.bookkeeping().import_in_doubt() && !volume.deleting()) {
    volume.add_warnings(
        fmt::format("its import was under way when the manager stopped, and may or may not have finished; "
                    "`drover volume adopt "
                    "{0}` accepts its content as it is, and `drover volume delete {0}` gives it up",
                    volume.name()));
  }
  for (const std::string& where : volume.damage()) volume.add_warnings("data is damaged: " + where);
  for (v1::Replica& replica : *volume.mutable_replicas()) {
    warn_of_space(pass, replica);
    if (replica.failing()) {
      volume.add_warnings(fmt::format(
          "the disk of {} keeps damaging data, and its replica is replaced once another node has room",
          replica.node()));
    }
  }
}

}  // namespace drover
