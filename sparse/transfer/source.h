#pragma once

#include <cstdint>
#include <span>
#include <stop_token>
#include <string>
#include <vector>

#include "sparse/disk/io_queue.h"
#include "sparse/transfer/interval.h"

namespace drover {

// What a source says of itself before the first byte.
struct Offer {
  std::uint64_t size = 0;
  // For showing progress only, so an estimate will do.
  std::uint64_t data_bytes = 0;
  // Equal identities promise equal content, which lets a transfer go on without comparing what it has
  // already sent. Empty promises nothing.
  std::string identity;
};

inline constexpr std::uint64_t kUnknownFingerprint = 0;
inline constexpr std::uint64_t kZerosFingerprint = 1;

// Content that can be transferred: a file, a device, or a chain of layers at a snapshot.
class Source {
 public:
  virtual ~Source() = default;

  virtual Offer offer() const = 0;

  // The next page of the layout: one or more intervals that follow each other from `from`, which is a
  // multiple of kBlockBytes below the size. Every boundary but the content's end is such a multiple too.
  // Safe from several threads.
  virtual Result<std::vector<Interval>> layout(std::uint64_t from, const std::stop_token& stop) = 0;

  // Reads `ranges` of data, one after another, into `into`. Safe from several threads, each with its queue.
  virtual Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& queue) = 0;

  // Of the data in `ranges` and where it lies, if that is known without reading. Equal ones promise equal
  // content, also between snapshots. Safe from several threads.
  virtual Result<std::uint64_t> fingerprint(std::span<const Range> /*ranges*/) { return kUnknownFingerprint; }

  // The most data that the next batch should have, if that is free to choose. It may change as it goes.
  virtual std::uint64_t largest_batch() const { return kMaxContentBytes; }

  // Asked last, before the commit. Fails if what was read may be a mix of two versions.
  virtual Result<void> check_unchanged() { return {}; }
};

// About how many intervals a source puts in a page.
inline constexpr std::size_t kLayoutPageIntervals = 1024;

}  // namespace drover
