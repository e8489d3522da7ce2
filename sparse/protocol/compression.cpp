#include "sparse/protocol/compression.h"

#include <zstd.h>

#include <algorithm>
#include <cmath>
#include <vector>

#include "sparse/base/range.h"

namespace drover {
namespace {

constexpr int kZstdLevel = 1;
constexpr unsigned kMaxBatchesSkipped = 16;
constexpr double kMemoryBytes = 32 * kMiB;
// Their lower quartile is the link's rate. It ignores a burst that a shaper lets through, and a stalled
// receiver.
constexpr std::size_t kLinkSamples = 15;
constexpr std::size_t kLeastLinkSamples = 3;

}  // namespace

Compressor::Compressor() : context_{ZSTD_createCCtx(), ZSTD_freeCCtx} { CHECK(context_ != nullptr); }

std::optional<Bytes> Compressor::compress(Bytes data, MutableBytes into) {
  const std::size_t worthwhile = data.size() - data.size() / 16;
  const std::size_t size =
      ZSTD_compressCCtx(context_.get(), into.data(), worthwhile, data.data(), data.size(), kZstdLevel);
  if (ZSTD_isError(size) != 0) return std::nullopt;
  return into.first(size);
}

Bytes Compressor::compress_always(Bytes data, std::vector<std::byte>& buffer) {
  buffer.resize(ZSTD_compressBound(data.size()));
  const std::size_t size =
      ZSTD_compressCCtx(context_.get(), buffer.data(), buffer.size(), data.data(), data.size(), kZstdLevel);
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

void CompressionPolicy::RecentRate::add(std::uint64_t more_bytes, Duration time) {
  const double kept = std::exp(-static_cast<double>(more_bytes) / kMemoryBytes);
  bytes = bytes * kept + static_cast<double>(more_bytes);
  seconds = seconds * kept + to_seconds(time);
}

bool CompressionPolicy::should_compress() {
  if (mode_ != Compression::kAuto) return mode_ == Compression::kOn;
  const std::scoped_lock lock{mutex_};
  if (batches_to_skip_ > 0) {
    --batches_to_skip_;
    return false;
  }
  // Until both are known, guessing wrong costs far more on a slow link than on a fast one.
  if (compressor_.bytes == 0 || link_rates_.size() < kLeastLinkSamples) return true;
  std::vector<std::uint64_t> rates{link_rates_.begin(), link_rates_.end()};
  std::ranges::sort(rates);
  return static_cast<double>(rates[rates.size() / 4]) * compressor_.seconds < compressor_.bytes * processors_;
}

void CompressionPolicy::note_attempt(std::uint64_t bytes, Duration processor_time, bool shrank) {
  const std::scoped_lock lock{mutex_};
  // zstd races through data that it cannot shrink, which says nothing of its speed on data that it can.
  if (shrank) compressor_.add(bytes, processor_time);
  skip_length_ = shrank ? 0 : std::min(2 * skip_length_ + 1, kMaxBatchesSkipped);
  batches_to_skip_ = skip_length_ / 2 * 2;  // One poor batch alone skips nothing.
}

void CompressionPolicy::note_link(std::uint64_t bytes_per_second) {
  const std::scoped_lock lock{mutex_};
  link_rates_.push_back(bytes_per_second);
  if (link_rates_.size() > kLinkSamples) link_rates_.pop_front();
}

}  // namespace drover
