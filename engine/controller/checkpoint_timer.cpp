#include "engine/controller/checkpoint_timer.h"

namespace drover {
namespace {

constexpr Duration kTimerStep = std::chrono::seconds{1};
// As long as the kernel leaves a file's dirty pages alone.
constexpr Duration kLongestUnflushed = std::chrono::seconds{30};
// One call names the last writes, and the next expires them.
constexpr int kRoundsAfterLastWrite = 2;

}  // namespace

CheckpointTimer::CheckpointTimer(ServedVolume& volume)
    : volume_{volume},
      task_{[this](const std::stop_token& stop) { std::ignore = run(stop); }, TaskKind::kShort} {}

Result<void> CheckpointTimer::run(const std::stop_token& stop) {
  WriteProgress& writes = volume_.mirror.writes;
  for (int rounds_left = kRoundsAfterLastWrite;; --rounds_left) {
    const std::uint64_t seen = writes.first_write.version();
    if (writes.take_has_begun_any()) rounds_left = kRoundsAfterLastWrite;
    if (rounds_left == 0) {
      if (!writes.first_write.wait(seen, stop)) return cancelled();
      rounds_left = kRoundsAfterLastWrite;
    }
    TRY(await_flush_of_earlier_writes(stop));
    expire_recent_writes(stop);
  }
}

Result<void> CheckpointTimer::await_flush_of_earlier_writes(const std::stop_token& stop) {
  WriteProgress& writes = volume_.mirror.writes;
  const WriteProgress::Generation earlier = writes.end_generation();
  do {
    TRY(sleep_until(monotonic_now() + kTimerStep, stop));
  } while (writes.has_writes_under_way(earlier));
  const std::uint64_t acknowledged = writes.acknowledged();
  for (Clock::time_point flush_due = monotonic_now() + kLongestUnflushed;;) {
    TRY(sleep_until(monotonic_now() + kTimerStep, stop));
    if (writes.flushed() < acknowledged && monotonic_now() >= flush_due) {
      // A guest's own flush reports any failure.
      std::ignore = volume_.mirror.run({BlockOperation::kFlush});
      flush_due = monotonic_now() + kLongestUnflushed;
    }
    if (writes.flushed() >= acknowledged) return {};
  }
}

void CheckpointTimer::expire_recent_writes(const std::stop_token& stop) {
  std::vector<Link> writers = volume_.replicas.active()->writers();
  std::erase_if(writers, [](const Link& link) { return !link->supports_format_2(); });
  const std::map<ConnectionId, std::uint64_t> before = std::exchange(generations_, {});
  const std::uint64_t flush_number = volume_.replicas.flush_numbers.completed();
  for (const auto& [link, reply] : on_each(writers, [&](const ReplicaLink& each) {
         v1::RecentWritesExpireRequest request;
         const auto generation = before.find(each.member().connection);
         if (generation != before.end() && flush_number != 0) request.set_generation(generation->second);
         request.set_flush_number(flush_number);
         return each.client(stop).expire_recent_writes(each.addressed(request));
       })) {
    if (reply) generations_[link->member().connection] = reply->generation();
  }
}

}  // namespace drover
