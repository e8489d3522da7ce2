#pragma once

#include "engine/agent/backups.h"
#include "engine/agent/clone_target.h"
#include "engine/agent/exports.h"
#include "engine/agent/flattener.h"
#include "engine/agent/hasher.h"
#include "engine/agent/purger.h"
#include "engine/agent/rebuild_target.h"
#include "engine/agent/reclaimer.h"

namespace drover {

// Everything that works on a replica's snapshots beside its I/O.
struct SyncAgent {
  // `address` is the replica's own; receivers listen on the ports after it.
  SyncAgent(ReplicaHost& host, const HostPort& address, Duration reclaim_interval)
      : checksummer{host.replica()},
        purger{host.replica(), checksummer, counters},
        flattener{host.replica(), checksummer, purger, counters, address},
        hasher{host},
        exports{host, checksummer},
        backups{host, checksummer, counters},
        clone{host.replica(), counters, address},
        rebuild{host.replica(), counters, address},
        reclaimer{host.replica(), reclaim_interval} {}

  ReplicaCounters counters;
  Checksummer checksummer;
  Purger purger;
  Flattener flattener;
  Hasher hasher;
  Exports exports;
  Backups backups;
  CloneTarget clone;
  RebuildTarget rebuild;
  Reclaimer reclaimer;
};

}  // namespace drover
