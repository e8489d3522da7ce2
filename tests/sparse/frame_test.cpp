#include "sparse/protocol/frame.h"

#include "sparse/protocol/compression.h"
#include "sparse/transfer/rate_limiter.h"
#include "tests/support/expect.h"
#include "tests/support/rng.h"

namespace drover {
namespace {

using namespace std::chrono_literals;

Result<std::vector<Interval>> decode(const std::string& frame, std::uint64_t content_size) {
  const Bytes bytes = bytes_of(frame);
  const FrameHeader header = TRY(decode_frame_header(bytes.first(kFrameHeaderBytes), bytes.size()));
  const Bytes head = bytes.first(kFrameHeaderBytes + header.table_bytes());
  auto intervals = TRY(decode_frame_table(header, head.subspan(kFrameHeaderBytes), content_size));
  TRY(verify_frame(head, bytes.subspan(head.size())));
  return intervals;
}

struct Frame : testing::Test {
  std::string data = Rng{1}.bytes(4096 + 10);
  Batch batch{{{{4096, 8192}, IntervalKind::kData},
               {{8192, kTiB}, IntervalKind::kHole},
               {{kTiB, kTiB + 10}, IntervalKind::kData}},
              mutable_bytes_of(data)};
  std::string frame = encode_frame_head(batch, false) + data;
};

TEST_F(Frame, CarriesItsIntervals) { EXPECT_EQ(must(decode(frame, kTiB + 10)), batch.intervals); }

TEST_F(Frame, FailsWithAnyBitFlipped) {
  for (std::size_t bit = 0; bit < 8 * frame.size(); bit += bit < 1024 ? 1 : 97) {
    std::string damaged = frame;
    damaged[bit / 8] = static_cast<char>(damaged[bit / 8] ^ 1 << bit % 8);
    ASSERT_TRUE(fails_with(decode(damaged, kTiB + 10), "corrupt frame")) << bit;
  }
}

TEST_F(Frame, MayNotReachOutsideTheFile) { EXPECT_TRUE(fails_with(decode(frame, kTiB), "outside the file")); }

TEST(Compression, InflatesToTheStatedSizeOrFails) {
  const std::string text(100'000, 'a');
  std::string buffer(text.size(), '\0');
  const Bytes compressed = Compressor{}.compress(bytes_of(text), mutable_bytes_of(buffer)).value_or(Bytes{});
  for (const std::size_t size : {text.size() - 1, text.size(), text.size() + 1}) {
    std::string inflated(size, '\0');
    const bool succeeded =
        static_cast<bool>(Decompressor{}.decompress(compressed, mutable_bytes_of(inflated)));
    EXPECT_EQ(succeeded, size == text.size());
    EXPECT_EQ(inflated == text, succeeded);
  }
}

// How many of 200 batches get each level, if the lowest takes 4 ms to leave a third.
std::map<int, int> levels_chosen(std::uint64_t link_rate, bool shrinks) {
  const std::map<int, Duration> times{{1, 4ms}, {3, 7ms}, {6, 20ms}};
  CompressionPolicy policy{Compression::kAuto, 1};
  std::map<int, int> counts;
  for (int batch = 1; batch <= 200; ++batch) {
    const int level = policy.next_level();
    ++counts[level];
    if (level > 0)
      policy.note_attempt(level, kBatchDataBytes, shrinks ? kBatchDataBytes / 3 : 0, times.at(level));
    // Now and then a sample is far off.
    policy.note_link(batch % 5 != 0 ? link_rate : batch % 2 * kTiB);
  }
  return counts;
}

TEST(Compression, RunsOnlyWhileItPaysAndHarderOnSlowerLinks) {
  EXPECT_GT(levels_chosen(2 * kGiB, true)[0], 195);
  EXPECT_EQ(levels_chosen(120 * kMiB, true)[1], 200);
  EXPECT_GT(levels_chosen(60 * kMiB, true)[3], 192);
  EXPECT_GT(levels_chosen(12 * kMiB, true)[6], 192);
  EXPECT_GT(levels_chosen(120 * kMiB, false)[0], 180);
}

TEST(Compression, DoesNotTakeSlowStartForASlowLink) {
  constexpr unsigned kConnections = 8;
  CompressionPolicy policy{Compression::kAuto, 1};
  for (unsigned batch = 0; batch < 100; ++batch) {
    ASSERT_EQ(policy.next_level(), 1) << "batch " << batch;
    policy.note_attempt(1, kBatchDataBytes, kBatchDataBytes / 3, 4ms);
    policy.note_link(batch < 2 * kConnections ? 100 * kKiB : 15 * kMiB, kConnections);
  }
}

TEST(RateLimiter, SpacesBytesOutAndGivesLittleCreditForAStall) {
  RateLimiter limiter{kMiB};
  const Clock::time_point start = Clock::time_point{} + 1h;
  EXPECT_EQ(limiter.admit(kMiB, start), start + 1s);
  EXPECT_EQ(limiter.admit(kMiB / 2, start), start + 1500ms);
  EXPECT_EQ(limiter.admit(kMiB, start + 60s), start + 60950ms);
}

}  // namespace
}  // namespace drover
