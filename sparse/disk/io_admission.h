#pragma once

#include <cstdint>

#include "sparse/base/range.h"

namespace drover {

// Decides when I/O may reach a disk that several users share. IoQueue asks the one that its files name.
class IoAdmission {
 public:
  // One call or batch that is in flight.
  class Slot {
   public:
    explicit Slot(IoAdmission& admission) : admission_{admission} { admission.acquire_slot(); }
    Slot(const Slot&) = delete;
    Slot& operator=(const Slot&) = delete;
    ~Slot() { admission_.release_slot(); }

   private:
    IoAdmission& admission_;
  };

  virtual ~IoAdmission() = default;
  // The most that this task should put into one batch at present, in whole blocks.
  virtual std::uint64_t largest_batch() const = 0;
  // Waits until this task may move that many bytes.
  virtual void throttle(std::uint64_t bytes) = 0;

 private:
  virtual void acquire_slot() = 0;
  virtual void release_slot() = 0;
};

}  // namespace drover
