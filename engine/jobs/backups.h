#pragma once

#include <functional>
#include <mutex>
#include <stop_token>

#include "engine/concurrency/job.h"
#include "engine/jobs/checksummer.h"
#include "engine/jobs/replica_counters.h"
#include "engine/replica/replica.h"
#include "sparse/base/mutex.h"

namespace drover {

// A replica as the source of backups. proto/replica.proto describes the call.
class Backups {
 public:
  Backups(Replica& replica, Checksummer& checksummer, ReplicaCounters& counters)
      : replica_{replica}, checksummer_{checksummer}, counters_{counters} {}

  Result<void> run(const v1::BackupOrder& order, const std::function<void(const v1::BackupReport&)>& report,
                   const std::stop_token& stop);

 private:
  Result<std::unique_ptr<Source>> open_snapshot(const v1::BackupOrder& order);
  Result<void> back_up(const v1::BackupOrder& order,
                       const std::function<void(const v1::BackupReport&)>& report,
                       const std::stop_token& stop);
  Result<void> heal(const v1::BackupOrder& order, const std::function<void(const v1::BackupReport&)>& report,
                    const std::stop_token& stop);

  Replica& replica_;
  Checksummer& checksummer_;
  ReplicaCounters& counters_;
  // A call that has been cancelled may still be ending, and has the same lease.
  JobSlot jobs_{"backup", replica_.signals().changes};
};

}  // namespace drover
