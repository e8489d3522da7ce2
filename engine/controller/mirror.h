#pragma once

#include "engine/concurrency/io_gate.h"
#include "engine/concurrency/range_locks.h"
#include "engine/concurrency/worker_pool.h"
#include "engine/concurrency/write_throttle.h"
#include "engine/controller/damage_log.h"
#include "engine/controller/replica_set.h"
#include "engine/controller/write_progress.h"

namespace drover {

// A volume's I/O: changes go to every writer at once, and reads to the nearest members in turn. While all
// goes well no thread waits for a request; a failure is dealt with on a worker, and only then does the
// request complete.
class Mirror final : public BlockDevice {
 public:
  // Keeps writes away from some blocks, and any pause from beginning.
  class WritesHeld {
   public:
    WritesHeld(Mirror& mirror, Range range) NO_THREAD_SAFETY_ANALYSIS
        : pass_{mirror.gate_},
          lock_{mirror.changing_, range.blocks_touched()} {}

   private:
    const IoGate::Pass pass_;
    const RangeLocks::Guard lock_;
  };

  Mirror(ReplicaSet& replicas, DamageLog& damage) : replicas_{replicas}, damage_{damage} {}
  ~Mirror() override;

  std::uint64_t size() const override { return replicas_.size(); }
  void submit(const BlockRequest& request, Completion done) override;

  // For before a pause that syncs: flushes any long backlog, and slows writes until the hold ends.
  Result<WriteThrottle::Hold> drain();
  // Holds new requests back, and waits for those under way.
  [[nodiscard]] IoGate::Pause pause() NO_THREAD_SAFETY_ANALYSIS { return IoGate::Pause{gate_}; }

  void await_requests() { gate_.drain(); }

  // Whether a crash of the replicas could lose a write that was acknowledged.
  bool has_unflushed_writes() const { return writes.flushed() < writes.acknowledged(); }
  // For when they are durable, or nobody counts on them.
  void forget_unflushed_writes() { writes.note_flushed(writes.acknowledged()); }

  WriteProgress writes;

 private:
  struct InFlight;
  using InFlightPtr = std::shared_ptr<InFlight>;

  void start(const InFlightPtr& io);
  void read(const InFlightPtr& io);
  void recover_read(const InFlightPtr& io, const Outcome<>& failure);
  IoOutcome read_elsewhere(const InFlight& io, const BlockRequest& request, std::vector<Outcome<>> failures);
  void spread(const InFlightPtr& io);
  IoOutcome resolve(InFlight& io);
  IoOutcome repair_ends_and_repeat(InFlight& io);
  Result<void> widen(const BlockRequest& request, BlockDevice& target,
                     const std::function<Result<void>(const BlockRequest&)>& read);
  void finish(InFlight& io, IoOutcome outcome);

  ReplicaSet& replicas_;
  DamageLog& damage_;
  WriteThrottle throttle_;
  IoGate gate_;
  // Overlapping changes take turns, so they reach every replica in one order.
  RangeLocks changing_;
  std::atomic<std::size_t> reads_ = 0;
  WorkerPool workers_{8};
  // They wait for range locks, whose holders may be waiting for the other workers.
  WorkerPool repairers_{4};
};

}  // namespace drover
