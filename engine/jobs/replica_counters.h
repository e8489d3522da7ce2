#pragma once

#include <atomic>

#include "engine/rpc/counters.h"
#include "sparse/base/mutex.h"
#include "sparse/transfer/progress.h"

namespace drover {

// What a replica's transfers have moved since its process started. Safe from any thread.
class ReplicaCounters {
 public:
  // One run of a transfer.
  class Transfer {
   public:
    // `kind` is clone, restore, rebuild, flatten or backup.
    Transfer(ReplicaCounters& counters, const char* kind) : counters_{counters}, kind_{kind} {}

    void add(Traffic traffic);
    TrafficHandler handler() { return std::bind_front(&Transfer::add, this); }
    // Whatever part of the source's data it has not read counts as skipped.
    void complete(std::uint64_t data_bytes);

   private:
    ReplicaCounters& counters_;
    const char* kind_;
    std::atomic<std::uint64_t> read_bytes_ = 0;
  };

  void add_base_read(std::uint64_t bytes);
  v1::Counters read();

 private:
  const CountersOrigin origin_;
  Mutex mutex_;
  v1::Counters counters_ GUARDED_BY(mutex_);
};

}  // namespace drover
