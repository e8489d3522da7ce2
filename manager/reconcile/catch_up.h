#pragma once

#include "manager/reconcile/sightings.h"

// Bringing an outdated record up to what its replicas and their controller say. Until a controller has
// described the volume, nothing is rebuilt, reverted or deleted.
namespace drover {

void mark_outdated(VolumePass& pass);
// The same, for replicas that are ahead of the record. They become the volume's.
void take_lost_history(VolumePass& pass, const Sightings& ahead);
// For each pass while the record is outdated.
void catch_up(VolumePass& pass, Sightings sightings);
// Those whose nodes were down while the record caught up. They are then rebuilt or deleted like any other.
void take_back_stale_replicas(VolumePass& pass, const Sightings& sightings);

// The snapshot or backup that a lazy base with this id arrives from, if the records have it.
std::optional<record::Origin> find_origin(const Records& records, const std::string& snapshot_id);

}  // namespace drover
