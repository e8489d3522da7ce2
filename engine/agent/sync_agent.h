#pragma once

#include "engine/jobs/backups.h"
#include "engine/jobs/clone_target.h"
#include "engine/jobs/exports.h"
#include "engine/jobs/flattener.h"
#include "engine/jobs/hasher.h"
#include "engine/jobs/purger.h"
#include "engine/jobs/rebuild_target.h"
#include "engine/jobs/reclaimer.h"
#include "engine/jobs/scrub.h"

namespace drover {

// The jobs that work on a replica's snapshots beside its I/O.
struct SyncAgent {
  // `address` is the replica's own; receivers listen on the ports after it.
  SyncAgent(Replica& replica, const HostPort& address, Duration reclaim_interval)
      : checksummer{replica},
        purger{replica, checksummer, counters},
        flattener{replica, checksummer, purger, counters, address},
        hasher{replica},
        exports{replica, checksummer},
        backups{replica, checksummer, counters},
        clone{replica, counters, address},
        rebuild{replica, counters, address},
        scrubber{replica},
        reclaimer{replica, reclaim_interval} {}

  ReplicaCounters counters;
  Checksummer checksummer;
  Purger purger;
  Flattener flattener;
  Hasher hasher;
  Exports exports;
  Backups backups;
  CloneTarget clone;
  RebuildTarget rebuild;
  Scrubber scrubber;
  Reclaimer reclaimer;
};

}  // namespace drover
