#pragma once

#include <array>
#include <atomic>
#include <cstdint>

#include "engine/concurrency/change_signal.h"
#include "engine/controller/flush_numbers.h"

namespace drover {

// How far a volume's writes have come: begun, acknowledged and flushed. Safe from any task, without a lock.
class WriteProgress {
 public:
  // Writes count in one of two generations, so that one can wait for the earlier writes without a pause.
  using Generation = std::size_t;

  Generation begin_write() {
    if (!has_begun_any_.load(std::memory_order_relaxed) && !has_begun_any_.exchange(true))
      first_write.notify();
    const Generation generation = generation_;
    ++under_way_.at(generation);
    return generation;
  }
  void end_write(Generation generation) { --under_way_.at(generation); }
  // Gives the generation that has ended. Its writes must end before the next call.
  Generation end_generation() { return generation_.exchange(1 - generation_); }
  bool has_writes_under_way(Generation generation) const { return under_way_.at(generation) > 0; }
  // Whether any has begun since the last call. The next to begin signals `first_write`.
  bool take_has_begun_any() { return has_begun_any_.exchange(false); }

  // Each write counts with its cost.
  void note_acknowledged(std::uint64_t cost) { acknowledged_ += cost; }
  std::uint64_t acknowledged() const { return acknowledged_; }
  // `acknowledged` is what it was before the flush.
  void note_flushed(std::uint64_t acknowledged) { raise_atomic(flushed_, acknowledged); }
  std::uint64_t flushed() const { return flushed_; }

  ChangeSignal first_write;

 private:
  std::atomic<bool> has_begun_any_ = false;
  std::atomic<Generation> generation_ = 0;
  std::array<std::atomic<std::size_t>, 2> under_way_{};
  std::atomic<std::uint64_t> acknowledged_ = 0;
  std::atomic<std::uint64_t> flushed_ = 0;
};

}  // namespace drover
