#pragma once

#include <cstdint>
#include <span>

#include "sparse/transfer/source.h"

namespace drover {

// A sink's answer to an offer.
struct Admission {
  // Everything before this is stored already.
  std::uint64_t resume_offset = 0;
  // Up to here the sink holds older bytes, which may equal the source's.
  std::uint64_t compare_until = 0;
  // The most that one batch should cover. A device may have to write every byte of a hole.
  std::uint64_t max_span = kMaxContentBytes;
};

// Where a transfer lands. Nothing may pass for the finished content before commit() has succeeded.
class Sink {
 public:
  virtual ~Sink() = default;

  // Starts or restarts the transfer. No other call runs beside it.
  virtual Result<Admission> open(const Offer& offer) = 0;

  // `data` holds the bytes of the kData intervals, one after another. Safe from several threads for
  // separate ranges, as is read().
  virtual Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& queue) = 0;
  virtual Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& queue) = 0;

  // Everything before `offset` has been stored: make it durable, and offer it to the next open().
  virtual Result<void> checkpoint(std::uint64_t offset) = 0;

  // Everything has been stored. On success the content is durable and in use.
  virtual Result<void> commit() = 0;
};

}  // namespace drover
