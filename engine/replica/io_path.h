#pragma once

#include "engine/concurrency/io_gate.h"
#include "engine/concurrency/io_scheduler.h"
#include "engine/head/live_chain.h"
#include "engine/layer/filling_layer.h"
#include "engine/layer/space_reserve.h"
#include "engine/replica/directory_watch.h"
#include "engine/replica/replica_signals.h"

namespace drover {

// What guest I/O runs on. The layer store decides it, and hands it to the I/O path during a pause.
struct ServingState {
  std::shared_ptr<LiveChain> chain;
  std::shared_ptr<FillingLayer> base;  // Null unless a layer's data is still arriving.
  Result<void> sound;                  // Fails once the replica must be reopened.
  Result<void> serving;                // Fails while it must not be read, with the reason.
  bool is_rebuilding = false;          // It then takes writes of whole blocks, although it is not serving.
};

// A replica's reads, writes and flushes. Requests share one gate and take no other lock of the replica's.
class IoPath {
 public:
  IoPath(DirectoryWatch& watch, SpaceReserve& reserve, IoScheduler& scheduler, ReplicaSignals& signals)
      : watch_{watch}, reserve_{reserve}, scheduler_{scheduler}, signals_{signals} {}

  std::uint64_t size() const { return size_; }
  IoOutcome read(std::uint64_t offset, MutableBytes into);
  IoOutcome write(std::uint64_t offset, Bytes data);
  IoOutcome write_zeros(Range range, Space space = Space::kRelease);
  // For a task that has other requests to see to. Both give up, having changed nothing, where they would wait
  // for a pause, a lazy clone's source or a read from the disk.
  bool read_at_once(std::uint64_t offset, MutableBytes into);
  std::optional<IoOutcome> write_at_once(std::uint64_t offset, Bytes data);
  Result<std::vector<Interval>> layout(Range range, std::size_t limit);
  // On success, every write that finished before this call survives power loss.
  IoOutcome flush(std::uint64_t flush_number = 0);
  // The same, and the head's own files then hold all of that.
  IoOutcome checkpoint(Checkpoint kind = Checkpoint::kRoutine);
  // For checks and upkeep that take turns with the guest. It fails while the replica must be reopened.
  Result<void> with_chain(const std::function<Result<void>(LiveChain&)>& use);
  // All zeros in format 1.
  JournaledHead::Status head_status();
  // The highest that is durable, and whether this process has stored any.
  std::uint64_t flush_number() { return head_status().flush_number; }
  bool has_flushed_since_start() const { return has_flushed_since_start_; }
  bool head_is_empty();

  // As JournaledHead::tidy_after_flush(). The next flush reports any failure.
  void tidy_after_flush();

  // For the layer store.
  void install(ServingState state) REQUIRES(gate);
  Result<void> checkpoint_while_paused(Checkpoint kind) REQUIRES(gate);
  Result<void> checkpoint_for_closing() REQUIRES(gate);

  IoGate gate;

 private:
  template <class Change>
  IoOutcome change(Range range, Change apply) REQUIRES_SHARED(gate);
  template <class Request>
  IoOutcome with_base(std::span<const Range> ranges, Request run) REQUIRES_SHARED(gate);
  using Sync = std::function<Result<void>(Head&)>;
  Sync checkpoint_of_kind(Checkpoint kind);
  IoOutcome sync(const Sync& sync_head);
  Result<void> sync_with_room(const Sync& sync_head) REQUIRES_SHARED(gate);
  Result<void> sync_and_check(const Sync& sync_head) REQUIRES_SHARED(gate);

  DirectoryWatch& watch_;
  SpaceReserve& reserve_;
  IoScheduler& scheduler_;
  ReplicaSignals& signals_;
  ServingState state_ GUARDED_BY(gate);
  std::atomic<std::uint64_t> size_ = 0;
  std::atomic<bool> has_flushed_since_start_ = false;
};

}  // namespace drover
