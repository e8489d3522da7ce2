// What an operator should know or decide. Each becomes an event when it first appears.

#include "manager/reconcile/disk_space.h"
#include "manager/reconcile/pass.h"

namespace drover {
namespace {

void warn(VolumePass& pass, Reason warning) { *pass.volume.status.add_warnings() = std::move(warning); }

void warn_of_space(VolumePass& pass, record::Replica& replica) {
  const NodeState* node = pass.world.state_of(replica.node());
  const Fullness fullness = node == nullptr ? Fullness::kNearlyLow : fullness_of(*node);
  if (fullness != Fullness::kNearlyLow) replica.set_low_space(fullness >= Fullness::kLow);
  if (replica.low_space()) warn(pass, because(Reason::DISK_NEARLY_FULL, replica.node(), kLowSpacePercent));
  if (fullness == Fullness::kFull) warn(pass, because(Reason::DISK_FULL, replica.node()));
}

Reason warning_of(const Volume& volume, const record::Conflict& conflict) {
  Reason warning =
      because(is_namesake(volume, conflict.name()) ? Reason::MAY_BE_REPLACED : Reason::SPLIT_BRAIN,
              conflict.name(), conflict.node());
  if (!conflict.acknowledged()) add_detail(warning, volume.name());
  return warning;
}

}  // namespace

void collect_warnings(VolumePass& pass) {
  Volume& volume = pass.volume;
  volume.status.clear_warnings();
  for (const record::Conflict& conflict : volume.status.conflicts()) warn(pass, warning_of(volume, conflict));
  if (volume.status.found_retired() && !volume.is_deleting())
    warn(pass, because(Reason::FOUND_RETIRED, volume.name()));
  if (is_import_in_doubt(volume) && !volume.is_deleting())
    warn(pass, because(Reason::IMPORT_IN_DOUBT, volume.name()));
  for (const std::string& where : volume.status.damage()) warn(pass, because(Reason::DATA_DAMAGED, where));
  for (record::Replica& replica : *volume.status.mutable_replicas()) {
    warn_of_space(pass, replica);
    if (replica.failing()) warn(pass, because(Reason::DISK_FAILING, replica.node()));
  }
}

}  // namespace drover
