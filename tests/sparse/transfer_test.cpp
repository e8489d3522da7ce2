#include <atomic>
#include <thread>

#include "sparse/protocol/receiver.h"
#include "sparse/protocol/sync_content.h"
#include "sparse/transfer/content_digest.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/file_source.h"
#include "sparse/transfer/local_copy.h"
#include "sparse/transfer/pipeline.h"
#include "sparse/transfer/planner.h"
#include "tests/support/content.h"
#include "tests/support/simulated_disk.h"
#include "tests/support/volume_model.h"

namespace drover {
namespace {

std::string sparse_content(Rng& rng, std::uint64_t size) {
  std::string content(size, '\0');
  for (int run = 0; size > 0 && run < 12; ++run) {
    const Range range = rng.range(size, size / 8 + 1, rng.one_in(2) ? 1 : kBlockBytes);
    content.replace(range.begin, range.length(),
                    rng.one_in(2) ? rng.bytes(range.length()) : std::string(range.length(), 'x'));
  }
  return content;
}

TEST(Transfer, MakesAnyFileEqualToAnyOther) {
  for (std::uint64_t seed = 0; seed < 30; ++seed) {
    Rng rng{seed};
    SimulatedDisk disk;
    const std::string content = sparse_content(rng, rng.below(rng.one_in(3) ? 10'000 : 9 * kMiB));
    put_file(disk, "/source", content);
    if (rng.one_in(2)) put_file(disk, "/copy", rng.one_in(2) ? sparse_content(rng, 4 * kMiB) : content);
    const auto sink = must(open_file_sink(disk, "/copy"));
    Receiver receiver{must(Listener::on_tcp({"127.0.0.1", 0})), *sink, {}};
    must(sync_content(*must(open_file_source(disk, "/source")), {"127.0.0.1", receiver.port()},
                      {.compression = static_cast<Compression>(seed % 3)}, {}));
    must(receiver.wait({}));
    disk.crash(Crash::kPowerCut);
    ASSERT_TRUE(same_bytes(content_of(disk, "/copy"), content)) << "seed " << seed;
    ASSERT_THAT(must(disk.list("/")), testing::ElementsAre("copy", "source"));
  }
}

TEST(Transfer, LeavesAFileOldOrWholeOrMarkedAfterAPowerCutAtAnyCall) {
  Rng rng{1};
  const std::string content = sparse_content(rng, 100'000);
  const std::string old = sparse_content(rng, 150'000);
  for (std::uint64_t step = 0;; ++step) {
    SimulatedDisk disk{step};
    put_file(disk, "/source", content);
    put_file(disk, "/copy", old);
    const auto source = must(open_file_source(disk, "/source"));
    disk.die_after(step / 8);
    const auto copied = copy_content(*source, *must(open_file_sink(disk, "/copy")), {});
    disk.crash(Crash::kPowerCut);
    const std::string seen = content_of(disk, "/copy");
    const bool marked = must(disk.exists("/copy.incomplete"));
    ASSERT_TRUE(copied ? seen == content && !marked : marked || seen == old || seen == content) << step;
    if (marked) {
      ASSERT_TRUE(fails_with(open_file_source(disk, "/copy"), "unfinished copy"));
    }
    if (copied) break;
  }
}

TEST(Transfer, DoesNotCommitASourceThatChanged) {
  SimulatedDisk disk;
  put_file(disk, "/source", "before");
  const auto source = must(open_file_source(disk, "/source"));
  must(must(disk.open("/source", OpenMode::kWrite))->write(0, bytes_of("after!")));
  EXPECT_TRUE(fails_with(copy_content(*source, *must(open_file_sink(disk, "/copy")), {}), "changed"));
  EXPECT_TRUE(must(disk.exists("/copy.incomplete")));
}

TEST(Digest, DependsOnContentAndSizeButNotOnHoles) {
  SimulatedDisk disk;
  const auto digest = [&] { return must(digest_content(*must(open_file_source(disk, "/file")), {})); };
  put_file(disk, "/file", std::string(8192, '\0') + "data");
  const std::string sparse = digest();
  const auto file = must(disk.open("/file", OpenMode::kWrite));
  must(file->write(0, bytes_of(std::string(8192, '\0'))));
  EXPECT_EQ(digest(), sparse);
  must(file->resize(kTiB));
  EXPECT_NE(digest(), sparse);
}

// A terabyte of alternating blocks, which nobody could list whole.
struct Checkerboard final : Source {
  int pages = 0;

  Offer offer() const override { return {.size = kTiB}; }

  Result<std::vector<Interval>> layout(std::uint64_t from, const std::stop_token& /*stop*/) override {
    ++pages;
    std::vector<Interval> page;
    for (; page.size() < kLayoutPageIntervals; from += kBlockBytes) {
      page.push_back({Range::at(from, kBlockBytes), static_cast<IntervalKind>(from / kBlockBytes % 2)});
    }
    return page;
  }

  Result<void> read(std::span<const Range> /*ranges*/, MutableBytes /*into*/, IoQueue& /*queue*/) override {
    return cancelled();
  }
};

TEST(Planner, FillsABatchFromOnePageAndCanBeCancelled) {
  Checkerboard source;
  const std::stop_source stop;
  Planner planner{source, {}, stop.get_token()};
  Batch batch;
  ASSERT_TRUE(must(planner.next(batch)));
  EXPECT_EQ(total_length(data_ranges(batch.intervals)), kBatchDataBytes);
  EXPECT_EQ(source.pages, 1);
  stop.request_stop();
  EXPECT_TRUE(fails_with(planner.next(batch), "cancelled"));
}

struct Counting {
  int taken = 0;
  int failing = -1;
  std::vector<int> finished;
};

class CountingLane final : public Lane {
 public:
  explicit CountingLane(Counting& shared) : shared_{shared} {}

  Result<bool> take() override {
    number_ = shared_.taken++;
    return number_ < 1000;
  }

  Result<void> work() override {
    if (number_ % 7 == 0) std::this_thread::yield();
    if (number_ == shared_.failing) return fail(ErrorCode::kIo, "the disk broke");
    return {};
  }

  Result<void> finish() override {
    shared_.finished.push_back(number_);
    return {};
  }

 private:
  Counting& shared_;
  int number_ = 0;
};

TEST(Pipeline, FinishesInOrderAndNothingPastAFailure) {
  Counting whole;
  must(run_pipeline([&] { return std::make_unique<CountingLane>(whole); }, {}));
  EXPECT_EQ(whole.finished.size(), 1000U);
  EXPECT_TRUE(std::ranges::is_sorted(whole.finished));
  Counting broken{.failing = 500};
  EXPECT_TRUE(fails_with(run_pipeline([&] { return std::make_unique<CountingLane>(broken); }, {}), "broke"));
  EXPECT_THAT(broken.finished, testing::Each(testing::Lt(500)));
}

}  // namespace
}  // namespace drover
