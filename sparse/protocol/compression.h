#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "sparse/base/bytes.h"
#include "sparse/base/mutex.h"
#include "sparse/base/time.h"

struct ZSTD_CCtx_s;
struct ZSTD_DCtx_s;

namespace drover {

enum class Compression : std::uint8_t { kAuto, kOn, kOff };

class Compressor {
 public:
  Compressor();
  // Nothing if the result would not be clearly smaller. `into` is as long as `data`, or longer.
  std::optional<Bytes> compress(Bytes data, MutableBytes into, int level = 1);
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

// Chooses zstd's level batch by batch. Compressing pays while the data shrinks and the link is slower than
// the compressor; a higher level does while it can still keep the link full. Safe from any thread.
class CompressionPolicy {
 public:
  // `processors` is how many batches can really be compressed at once.
  explicit CompressionPolicy(Compression mode, unsigned processors = spare_processors())
      : mode_{mode}, processors_{processors} {}
  static unsigned spare_processors();

  // Zero for none.
  int next_level();
  // `packed_bytes` is zero if the data did not shrink.
  void note_attempt(int level, std::uint64_t bytes, std::uint64_t packed_bytes, Duration processor_time);
  // Of one connection, among `connections` that share the link.
  void note_link(std::uint64_t bytes_per_second, unsigned connections = 1);

 private:
  // Sums in which recent batches count most.
  struct RecentWork {
    double bytes = 0;
    double packed_bytes = 0;
    double seconds = 0;  // As if at the lowest level.
  };

  const Compression mode_;
  const unsigned processors_;
  Mutex mutex_;
  RecentWork work_;
  std::deque<std::uint64_t> link_rates_;  // The latest few.
  unsigned connections_ = 1;
  unsigned batches_to_skip_ = 0;
  unsigned skip_length_ = 0;
};

}  // namespace drover
