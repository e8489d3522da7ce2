#include "sparse/protocol/compression.h"

#include <zstd.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <thread>
#include <vector>

#include "sparse/base/range.h"

namespace drover {
namespace {

struct Level {
  int number;
  double cost;  // In processor time, against the first.
};
// Higher ones gain little on blocks of 2 MiB, and need many times the memory.
constexpr std::array<Level, 3> kLevels{{{1, 1}, {3, 1.8}, {6, 5}}};
constexpr unsigned kMaxProcessors = 3;
constexpr unsigned kMaxBatchesSkipped = 16;
constexpr double kMemoryBytes = 32 * kMiB;
// A stalled receiver and TCP's slow start give rates that are too low. The bursts that a shaper lets through,
// while the compressor leaves it idle, give rates that are too high.
constexpr std::size_t kLinkSamples = 64;
constexpr std::size_t kMinLinkSamples = 3;  // For each connection.

}  // namespace

Compressor::Compressor() : context_{ZSTD_createCCtx(), ZSTD_freeCCtx} { CHECK(context_ != nullptr); }

std::optional<Bytes> Compressor::compress(Bytes data, MutableBytes into, int level) {
  const std::size_t worthwhile = data.size() - data.size() / 16;
  const std::size_t size =
      ZSTD_compressCCtx(context_.get(), into.data(), worthwhile, data.data(), data.size(), level);
  if (ZSTD_isError(size) != 0) return std::nullopt;
  return into.first(size);
}

Bytes Compressor::compress_always(Bytes data, std::vector<std::byte>& buffer) {
  buffer.resize(ZSTD_compressBound(data.size()));
  const std::size_t size =
      ZSTD_compressCCtx(context_.get(), buffer.data(), buffer.size(), data.data(), data.size(), 1);
  CHECK(ZSTD_isError(size) == 0);
  return Bytes{buffer}.first(size);
}

Decompressor::Decompressor() : context_{ZSTD_createDCtx(), ZSTD_freeDCtx} { CHECK(context_ != nullptr); }

Result<void> Decompressor::decompress(Bytes compressed, MutableBytes into) {
  const std::size_t size =
      ZSTD_decompressDCtx(context_.get(), into.data(), into.size(), compressed.data(), compressed.size());
  if (size == into.size()) return {};
  return fail(ErrorCode::kCorrupt, "the frame does not inflate to its stated size of {} bytes: {}",
              into.size(), ZSTD_isError(size) != 0 ? ZSTD_getErrorName(size) : "it is shorter");
}

// Half the machine is left for the network, the disk and the guests.
unsigned CompressionPolicy::spare_processors() {
  return std::clamp(std::thread::hardware_concurrency() / 2, 1U, kMaxProcessors);
}

int CompressionPolicy::next_level() {
  if (mode_ == Compression::kOff) return 0;
  const MutexLock lock{mutex_};
  if (mode_ == Compression::kAuto && batches_to_skip_ > 0) {
    --batches_to_skip_;
    return 0;
  }
  // Until both are known, guessing wrong costs far more on a slow link than on a fast one.
  if (work_.bytes == 0 || link_rates_.size() < kMinLinkSamples * connections_) return kLevels[0].number;
  std::vector<std::uint64_t> rates{link_rates_.begin(), link_rates_.end()};
  std::ranges::sort(rates);
  // What a rate carries in the time that the recent batches would take at the first level.
  const auto carried_at = [&](std::uint64_t rate) {
    return static_cast<double>(rate) * work_.seconds / processors_;
  };
  // The link's rate is only known to lie in a range, so each choice takes the end that is safe for it.
  const std::size_t outliers = rates.size() / 8;
  if (mode_ == Compression::kAuto && carried_at(rates[outliers]) >= work_.bytes) return 0;
  const double most_carried = carried_at(rates[rates.size() - 1 - outliers]) * connections_;
  int chosen = kLevels[0].number;
  for (const Level level : kLevels) {
    if (most_carried * level.cost < work_.packed_bytes) chosen = level.number;
  }
  return chosen;
}

void CompressionPolicy::note_attempt(int level, std::uint64_t bytes, std::uint64_t packed_bytes,
                                     Duration processor_time) {
  const MutexLock lock{mutex_};
  // zstd races through data that it cannot shrink, which says nothing of its speed on data that it can.
  const bool shrank = packed_bytes > 0;
  if (shrank) {
    const double kept = std::exp(-static_cast<double>(bytes) / kMemoryBytes);
    const double cost = std::ranges::find(kLevels, level, &Level::number)->cost;
    work_ = {work_.bytes * kept + static_cast<double>(bytes),
             work_.packed_bytes * kept + static_cast<double>(packed_bytes),
             work_.seconds * kept + to_seconds(processor_time) / cost};
  }
  skip_length_ = shrank ? 0 : std::min(2 * skip_length_ + 1, kMaxBatchesSkipped);
  batches_to_skip_ = skip_length_ / 2 * 2;  // One poor batch alone skips nothing.
}

void CompressionPolicy::note_link(std::uint64_t bytes_per_second, unsigned connections) {
  const MutexLock lock{mutex_};
  connections_ = connections;
  link_rates_.push_back(bytes_per_second);
  if (link_rates_.size() > kLinkSamples) link_rates_.pop_front();
}

}  // namespace drover
