// The engine's shared mechanisms, on the virtual clock, where a wait has an exact length.
#include <gtest/gtest.h>

#include "engine/concurrency/io_scheduler.h"
#include "engine/concurrency/job.h"
#include "engine/concurrency/memory_budget.h"
#include "engine/concurrency/parallel.h"
#include "tests/simulator/simulated_runtime.h"
#include "tests/support/content.h"
#include "tests/support/simulated_disk.h"

namespace drover {
namespace {

using namespace std::chrono_literals;

void with_every_order(const std::function<void()>& test) {
  for (std::uint64_t seed = 0; seed < 20; ++seed) SimulatedRuntime{seed}.run(test);
}

Duration time_of(const std::function<void()>& action) {
  const Clock::time_point began = monotonic_now();
  action();
  return monotonic_now() - began;
}

TEST(MemoryBudgetTest, SmallRequestsDoNotStarveALargeOne) {
  with_every_order([] {
    MemoryBudget budget{10};
    budget.acquire(6);
    const Task large{[&budget] { budget.acquire(10); }};
    sleep_for(1ms);
    EXPECT_TRUE(budget.is_contended());
    EXPECT_FALSE(budget.try_acquire(1));
    budget.release(6);
    large.join();
    EXPECT_FALSE(budget.is_contended());
  });
}

TEST(MemoryBudgetTest, ChildrenNeverHoldMoreThanTheirParentHas) {
  with_every_order([] {
    MemoryBudget parent{10};
    std::array<MemoryBudget, 2> children{MemoryBudget{8, &parent}, MemoryBudget{8, &parent}};
    std::uint64_t held = 0;
    in_parallel(std::vector<std::uint64_t>{1, 2, 3, 4, 5, 6, 7, 8}, [&](std::uint64_t bytes) {
      MemoryBudget& budget = children.at(bytes % 2);
      if (!budget.try_acquire(bytes)) budget.acquire(bytes);
      EXPECT_LE(held += bytes, 10U);
      sleep_for(1ms);
      held -= bytes;
      budget.release(bytes);
      return true;
    });
    EXPECT_TRUE(parent.try_acquire(10));
  });
}

TEST(JobTest, ALaterAttemptWaitsForTheEarlierAndKeepsItsProgress) {
  with_every_order([] {
    ChangeSignal changes;
    JobSlot slot{"copy", changes};
    const Async first{[&slot] {
      return slot.run({}, [](Job& job, const std::stop_token& stop) -> Result<void> {
        job.report({30, 100});
        sleep_for(1s, stop);
        return fail(ErrorCode::kUnavailable, "the source has gone");
      });
    }};
    sleep_for(1ms);
    const auto second = [](Job& job, const std::stop_token& /*stop*/) -> Result<void> {
      job.report({10, 100});
      EXPECT_EQ(job.status().progress.done, 30U);
      return {};
    };
    EXPECT_EQ(time_of([&] { EXPECT_TRUE(slot.run({}, second)); }), 999ms);
    EXPECT_TRUE(fails_with(first.get(), "has gone"));
  });
}

TEST(JobTest, ACallerThatStopsLeavesTheQueueAtOnce) {
  with_every_order([] {
    ChangeSignal changes;
    JobSlot slot{"backup", changes};
    const auto take_an_hour = [&slot](const std::stop_token& caller) {
      std::ignore = slot.run(caller, [](Job& /*job*/, const std::stop_token& stop) {
        return sleep_until(monotonic_now() + 1h, stop);
      });
    };
    const Task running{take_an_hour};
    sleep_for(1ms);
    EXPECT_EQ(time_of([&] {
                const Task queued{take_an_hour};
                sleep_for(1ms);
              }),
              1ms);
    EXPECT_TRUE(slot.latest()->is_running());
  });
}

TEST(JobTest, ItsEndIsPushedAtOnce) {
  with_every_order([] {
    ChangeSignal changes;
    Job job{"wait", changes, [](Job& /*job*/, const std::stop_token& stop) {
              return sleep_until(monotonic_now() + 7ms, stop);
            }};
    EXPECT_EQ(time_of([&] { changes.follow(0ms, {}, [&job] { return !job.status().outcome; }); }), 7ms);
  });
}

TEST(ChangeSignalTest, AFollowerRetriesWithoutAChangeOnlyWhileItAsksTo) {
  with_every_order([] {
    ChangeSignal changes;
    int calls = 0;
    const Task notifier{[&changes](const std::stop_token& stop) {
      if (sleep_until(monotonic_now() + 50ms, stop)) changes.notify();
    }};
    const auto retry_at = [&calls] { return calls == 1 ? monotonic_now() + 5ms : kNever; };
    EXPECT_EQ(time_of([&] { changes.follow(0ms, {}, [&calls] { return ++calls < 3; }, retry_at); }), 50ms);
  });
}

TEST(IoSchedulerTest, BackgroundWorkYieldsToTheGuestOfAnotherVolumeOnItsDisk) {
  with_every_order([] {
    std::array<SimulatedDisk, 2> disks;
    const auto guest = must(Replica::open(disks[0], "/guest", {kMiB}));
    const Task requests{[&guest](const std::stop_token& stop) {
      for (std::string data(kBlockBytes, 'x'); !stop.stop_requested(); sleep_for(1ms))
        must(guest->io.write(0, bytes_of(data)));
    }};
    sleep_for(1ms);
    const auto time_to_pass = [](SimulatedDisk& disk, IoClass io_class) {
      const IoClassScope scope{io_class};
      const auto scheduler = IoScheduler::for_disk(disk, "/");
      return time_of([&scheduler] {
        for (int batch = 0; batch <= 128; ++batch) scheduler->throttle(128 * kKiB);
      });
    };
    EXPECT_GE(time_to_pass(disks[0], IoClass::kBackground), 124ms);
    EXPECT_EQ(time_to_pass(disks[0], IoClass::kForeground), 0ms);
    EXPECT_EQ(time_to_pass(disks[1], IoClass::kBackground), 0ms);
  });
}

TEST(ReplicaLocksTest, ASlowQueryHoldsUpNeitherWritesNorSnapshotsNorMembership) {
  with_every_order([] {
    SimulatedDisk disk;
    const auto replica = must(Replica::open(disk, "/replica", {kMiB}));
    const std::string data(kBlockBytes, 'x');
    for (const char* name : {"first", "second"}) {
      must(replica->io.write(0, bytes_of(data)));
      must(replica->snapshots.take({name, name}));
    }
    Event is_loading;
    disk.on_read([&is_loading](const std::string& path, Range /*range*/) {
      if (!path.ends_with("first.img.map") || is_loading.is_set()) return;
      is_loading.set();
      sleep_for(1min);
    });
    const Async query{[&replica] { return replica->reader.snapshot_extents("first", "", 0, 10); }};
    is_loading.wait();
    EXPECT_EQ(time_of([&] {
                must(replica->io.write(0, bytes_of(data)));
                must(replica->io.flush());
                must(replica->snapshots.take({"third", "third"}));
                must(replica->membership.amend([](VolumeRecord& record) { ++record.epoch; }));
                EXPECT_EQ(replica->catalog().layers.size(), 4U);
              }),
              0ms);
    EXPECT_EQ(must(query.get()), (std::vector<Range>{{0, kBlockBytes}}));
  });
}

}  // namespace
}  // namespace drover
