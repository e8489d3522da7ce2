// One transfer from several senders.
#include <future>
#include <latch>

#include "sparse/protocol/ledger.h"
#include "sparse/protocol/share_sender.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/file_source.h"
#include "tests/support/content.h"
#include "tests/support/simulated_disk.h"
#include "tests/support/volume_model.h"

namespace drover {
namespace {

using testing::ElementsAre;

// Calls `before_read` with the number of reads so far.
struct WatchedSource final : Source {
  Source& inner;
  std::function<Result<void>(int)> before_read;
  std::atomic<int> reads = 0;

  WatchedSource(Source& source, std::function<Result<void>(int)> hook)
      : inner{source}, before_read{std::move(hook)} {}
  Offer offer() const override { return inner.offer(); }
  Result<std::vector<Interval>> layout(std::uint64_t from, const std::stop_token& stop) override {
    return inner.layout(from, stop);
  }
  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& queue) override {
    TRY(before_read(reads++));
    return inner.read(ranges, into, queue);
  }
};

class Sharing : public testing::Test {
 protected:
  Sharing() {
    Rng rng{1};
    const std::string run = rng.bytes(3 * kMiB);
    for (char number = 0; number < 12; ++number) content += run + number + std::string(kMiB, '\0');
    put_file(disk, "/source", content);
    source = must(open_file_source(disk, "/source"));
  }

  Result<SendReport> send(Source& from, SenderRole role) {
    return sync_content(from, {"127.0.0.1", receiver.port()},
                        {.compression = Compression::kOff, .role = role}, {});
  }

  // The leader reads nothing until the helper holds a piece, and then `trouble` befalls the helper.
  Result<SendReport> copy_with_helper(
      const std::function<Result<void>(int)>& trouble, const std::function<void()>& when_whole = [] {}) {
    std::latch helper_has_begun{1};
    WatchedSource helper{*source, [&](int reads) {
                           if (reads == 0) helper_has_begun.count_down();
                           return trouble(reads);
                         }};
    WatchedSource leader{*source, [&](int /*reads*/) -> Result<void> {
                           helper_has_begun.wait();
                           return {};
                         }};
    auto helping = std::async(std::launch::async, [&] { return send(helper, SenderRole::kHelps); });
    EXPECT_EQ(must(send(leader, SenderRole::kLeads)).attempts, 1U);
    when_whole();
    Result<SendReport> helped = helping.get();
    must(receiver.wait({}));
    disk.crash(Crash::kPowerCut);
    EXPECT_TRUE(same_bytes(content_of(disk, "/copy"), content));
    return helped;
  }

  SimulatedDisk disk;
  std::string content;
  std::unique_ptr<Source> source;
  std::unique_ptr<Sink> sink = must(open_file_sink(disk, "/copy"));
  Receiver receiver{must(Listener::on_tcp({"127.0.0.1", 0})), *sink, {}};
};

TEST_F(Sharing, AHelperSendsAPart) {
  const SendReport helped = must(copy_with_helper([](int /*reads*/) { return Result<void>{}; }));
  EXPECT_GT(helped.data_bytes, 0U);
  EXPECT_LT(helped.data_bytes, 36 * kMiB);
}

TEST_F(Sharing, TheLeaderSendsWhatAFailedHelperHeld) {
  EXPECT_TRUE(fails_with(copy_with_helper([](int reads) -> Result<void> {
                           if (reads == 0) return {};
                           return fail(ErrorCode::kCorrupt, "a damaged block");
                         }),
                         "damaged"));
}

TEST_F(Sharing, TheLeaderTakesOverFromAHelperThatHangs) {
  std::latch released{1};
  std::ignore = copy_with_helper(
      [&](int reads) -> Result<void> {
        if (reads > 0) released.wait();
        return {};
      },
      [&] { released.count_down(); });
}

TEST_F(Sharing, AHelperWithOtherContentIsRefused) {
  put_file(disk, "/other", content);
  std::once_flag asked;
  WatchedSource leader{
      *source, [&](int /*reads*/) -> Result<void> {
        std::call_once(asked, [&] {
          EXPECT_TRUE(
              fails_with(send(*must(open_file_source(disk, "/other")), SenderRole::kHelps), "other content"));
        });
        return {};
      }};
  must(send(leader, SenderRole::kLeads));
  must(receiver.wait({}));
}

TEST(Ledger, GrantsTheLowestPiecesAndCountsOnlyAnUnbrokenStart) {
  SimulatedDisk disk;
  const auto sink = must(open_file_sink(disk, "/copy"));
  Reception reception{*sink, {}};
  Ledger ledger{reception, {.size = 6 * kMiB}, kMiB / 2, std::array{kMiB, 2 * kMiB, 3 * kMiB, 4 * kMiB}};
  const std::uint64_t slow = must(ledger.join());
  const std::uint64_t quick = must(ledger.join());
  EXPECT_THAT(must(ledger.claim(slow, {})).pieces, ElementsAre(Range{kMiB / 2, kMiB}, Range{kMiB, 2 * kMiB}));
  must(ledger.begin_frames(quick));
  const std::vector<Range> granted = must(ledger.claim(quick, {})).pieces;
  EXPECT_TRUE(fails_with(ledger.admit(quick, {kMiB, 2 * kMiB}), "is due"));
  EXPECT_TRUE(fails_with(ledger.admit(quick, {2 * kMiB, 4 * kMiB}), "past the end"));
  for (const Range piece : granted) {
    must(ledger.admit(quick, piece));
    ledger.note_stored(quick, piece, 0, 0);
  }
  EXPECT_EQ(ledger.stored_until(), kMiB / 2);

  must(ledger.begin_frames(slow));
  must(ledger.admit(slow, {kMiB / 2, kMiB}));
  must(ledger.admit(slow, {kMiB, 2 * kMiB}));
  ledger.note_stored(slow, {kMiB / 2, kMiB}, 0, 0);
  ledger.end_frames(slow);
  EXPECT_EQ(ledger.stored_until(), kMiB);
  EXPECT_TRUE(fails_with(ledger.claim(slow, {}), "given up"));
  EXPECT_THAT(must(ledger.claim(quick, {})).pieces,
              ElementsAre(Range{kMiB, 2 * kMiB}, Range{4 * kMiB, 6 * kMiB}));
}

struct SolidSource final : Source {
  Offer offer() const override { return {.size = 300 * kGiB}; }
  Result<std::vector<Interval>> layout(std::uint64_t from, const std::stop_token& /*stop*/) override {
    return std::vector<Interval>{{{from, offer().size}, IntervalKind::kData}};
  }
  Result<void> read(std::span<const Range> /*ranges*/, MutableBytes /*into*/, IoQueue& /*queue*/) override {
    return cancelled();
  }
};

TEST(Cuts, StayWithinTheLimitAndEven) {
  SolidSource source;
  const std::vector<std::uint64_t> cuts = must(find_cuts(source, {}));
  ASSERT_EQ(cuts.size(), 300 * kGiB / (8 * kMiB) - 1);
  for (std::size_t index = 0; index < cuts.size(); ++index) ASSERT_EQ(cuts[index], (index + 1) * 8 * kMiB);
}

}  // namespace
}  // namespace drover
