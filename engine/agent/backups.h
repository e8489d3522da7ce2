#pragma once

#include <functional>
#include <mutex>
#include <stop_token>

#include "engine/agent/checksummer.h"
#include "engine/agent/replica_counters.h"
#include "engine/agent/replica_host.h"
#include "sparse/base/mutex.h"

namespace drover {

// A replica as the source of backups. proto/replica.proto describes the call.
class Backups {
 public:
  Backups(ReplicaHost& host, Checksummer& checksummer, ReplicaCounters& counters)
      : host_{host}, checksummer_{checksummer}, counters_{counters} {}

  Result<void> run(const v1::BackupOrder& order, const std::function<void(const v1::BackupReport&)>& report,
                   const std::stop_token& stop);

 private:
  Result<std::unique_ptr<Source>> open_snapshot(const v1::BackupOrder& order);
  Result<void> heal(const v1::BackupOrder& order, const std::function<void(const v1::BackupReport&)>& report,
                    const std::stop_token& stop);

  ReplicaHost& host_;
  Checksummer& checksummer_;
  ReplicaCounters& counters_;
  // A call that has been cancelled may still be ending, and has the same lease.
  Mutex running_;
};

}  // namespace drover
