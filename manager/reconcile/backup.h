#pragma once

#include "manager/reconcile/pass.h"

// What storing a backup and verifying it have in common.
namespace drover {

// The replicas of `holder` that can be asked for a snapshot now.
std::vector<const record::Replica*> backup_sources(const World& world, const Volume& holder);

Plan<Backup> reconcile_verification(const World& world, const Backup& backup, const StepOutcomes& outcomes);
// A stage of a volume's pass. It adds the temporary snapshots from which its backups are to be healed.
void snapshot_for_healing(VolumePass& pass);

}  // namespace drover
