#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "sparse/base/bytes.h"
#include "sparse/base/time.h"

struct ZSTD_CCtx_s;
struct ZSTD_DCtx_s;

namespace drover {

enum class Compression : std::uint8_t { kAuto, kOn, kOff };

class Compressor {
 public:
  Compressor();
  // Nothing if the result would not be clearly smaller. `into` is as long as `data`, or longer.
  std::optional<Bytes> compress(Bytes data, MutableBytes into);
  // One zstd frame, however long. It lies in `buffer`, which grows as needed.
  Bytes compress_always(Bytes data, std::vector<std::byte>& buffer);

 private:
  std::unique_ptr<ZSTD_CCtx_s, std::size_t (*)(ZSTD_CCtx_s*)> context_;
};

class Decompressor {
 public:
  Decompressor();
  // Fails unless the result fills `into` exactly. It never writes, or allocates, more than that.
  Result<void> decompress(Bytes compressed, MutableBytes into);

 private:
  std::unique_ptr<ZSTD_DCtx_s, std::size_t (*)(ZSTD_DCtx_s*)> context_;
};

// Decides, batch by batch, whether compressing pays: it does while the data shrinks and the link is slower
// than the compressor. Safe from any thread.
class CompressionPolicy {
 public:
  // `processors` is how many batches can really be compressed at once.
  CompressionPolicy(Compression mode, unsigned processors) : mode_{mode}, processors_{processors} {}

  bool should_compress();
  void note_attempt(std::uint64_t bytes, Duration processor_time, bool shrank);
  void note_link(std::uint64_t bytes_per_second);

 private:
  // A rate in which recent bytes count most.
  struct RecentRate {
    double bytes = 0;
    double seconds = 0;
    void add(std::uint64_t more_bytes, Duration time);
  };

  const Compression mode_;
  const unsigned processors_;
  std::mutex mutex_;
  RecentRate compressor_;
  std::deque<std::uint64_t> link_rates_;  // The latest few.
  unsigned batches_to_skip_ = 0;
  unsigned skip_length_ = 0;
};

}  // namespace drover
