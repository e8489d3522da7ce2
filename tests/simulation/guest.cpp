#include "tests/simulation/guest.h"

#include "engine/concurrency/parallel.h"

namespace drover {

using namespace std::chrono_literals;

Result<void> Guest::run(const std::string& operation, const BlockRequest& request) {
  const Path& path = paths_.size() == 1 ? paths_.front() : rng_.pick(paths_);
  Result<void> outcome = path.process->run([&] { return path.device->run(request).result(); });
  has_seen_error_ |= !outcome;
  return findings_.count(operation, std::move(outcome));
}

Result<void> Guest::connect(RunningController& running) {
  if (!paths_.empty()) return {};
  auto opened = running.process.run([&running] { return running.controller->volume.open_device(""); });
  paths_.push_back({&running.process, TRY(findings_.count("connect", std::move(opened)))});
  ++connections_;
  has_seen_error_ = false;
  findings_.require(size() >= expected_.min_size, "an expansion lasts");
  expected_.min_size = size();
  Result<void> settled = settle();
  if (!settled) disconnect();
  return settled;
}

void Guest::disconnect() {
  for (Path& path : std::exchange(paths_, {})) path.process->run([&path] { path.device.reset(); });
}

void Guest::add_front_end(SimulatedProcess& process, std::unique_ptr<BlockDevice> device) {
  paths_.push_back({&process, std::move(device)});
  connections_ = 1;
}

void Guest::read_back() {
  for (const Range range : busy_ranges(size())) {
    if (const auto seen = read(range))
      findings_.require(expected_.head.check(range.begin, *seen, SectorModel::Certain::kAcknowledged),
                        "acknowledged data survives");
  }
}

Result<void> Guest::settle() {
  std::vector<Range> ranges = expected_.head.unflushed_ranges();
  if (expected_.has_unseen_revert) ranges = {kLongRun};
  std::ranges::copy(busy_ranges(size()), std::back_inserter(ranges));
  std::vector<std::vector<Stamp>> seen;
  seen.reserve(ranges.size());
  for (const Range range : ranges) seen.push_back(TRY(read(range)));
  const auto check = [&](const SectorModel& model) -> Result<void> {
    for (std::size_t index = 0; index < ranges.size(); ++index)
      TRY(model.check(ranges[index].begin, seen[index], SectorModel::Certain::kDurable));
    return {};
  };
  const bool is_reverted = expected_.head_if_reverted && check(*expected_.head_if_reverted);
  if (!is_reverted) findings_.require(check(expected_.head), "flushed data survives");

  TRY(run("flush", {BlockOperation::kFlush}));
  if (is_reverted) expected_.head = *expected_.head_if_reverted;
  expected_.head_if_reverted.reset();
  expected_.has_unseen_revert = false;
  for (std::size_t index = 0; index < ranges.size(); ++index)
    expected_.head.settle(ranges[index].begin, seen[index]);
  expected_.head.forget_changes();
  return {};
}

Result<std::vector<Stamp>> Guest::read(Range range) {
  std::vector<std::byte> data(range.length(), std::byte{'?'});
  TRY(run("read", {BlockOperation::kRead, range, data}));
  return stamps_in(range.begin, data);
}

Result<void> Guest::flush() {
  if (paths_.empty()) return {};
  const std::uint64_t began = expected_.head.begin_flush();
  TRY(run("flush", {BlockOperation::kFlush}));
  expected_.head.end_flush(began);
  return {};
}

Result<void> Guest::change(Range range) {
  const bool is_trim = rng_.one_in(6);
  const bool is_durable = rng_.one_in(8);
  const Stamp stamp = is_trim ? kZeroStamp : ++expected_.last_stamp;
  std::vector<std::byte> data = stamped_data(is_trim ? Range{} : range, stamp);
  const std::uint64_t number = expected_.head.begin_change(range, stamp);
  if (expected_.snapshot_under_way != nullptr) expected_.snapshot_under_way->begin_change(range, stamp);
  TRY(run("write", {.operation = is_trim ? BlockOperation::kWriteZeros : BlockOperation::kWrite,
                    .range = range,
                    .data = data,
                    .durable = is_durable}));
  expected_.head.acknowledge(number, is_durable);
  return {};
}

// Requests never overlap, but they may share a block.
void Guest::issue_request() {
  if (rng_.one_in(6)) return void(std::ignore = flush());
  const std::vector<Range> areas = busy_ranges(size());
  const Range area = rng_.pick(areas);
  const Range inside = rng_.range(area.length(), 6 * kBlockBytes, rng_.one_in(2) ? 512 : kBlockBytes);
  const Range range = rng_.one_in(400) ? kLongRun : Range::at(area.begin + inside.begin, inside.length());
  if (std::ranges::any_of(in_flight_, [range](Range other) { return other.overlaps(range); })) return;

  const auto claim = in_flight_.insert(in_flight_.end(), range);
  if (!rng_.one_in(3)) {
    std::ignore = change(range);
  } else if (const auto seen = read(range)) {
    findings_.require(expected_.head.check(range.begin, *seen, SectorModel::Certain::kAcknowledged),
                      "a read gives the latest write");
  }
  in_flight_.erase(claim);
}

void Guest::work() {
  if (paths_.empty()) return;
  in_parallel(std::vector<Duration>{1ms, 5ms, 20ms}, [this](Duration longest_pause) {
    for (std::uint64_t count = rng_.below(10); count > 0 && !has_seen_error_; --count) {
      issue_request();
      sleep_for(runtime_.random_time(longest_pause));
    }
    return true;
  });
}

void Guest::expect_to_be_fenced(RunningController& superseded) {
  // The model never hears of this write, so any later sight of it is a violation too.
  const Range range = Range::at(busy_ranges(kFirstVolumeSize).front().begin, kBlockBytes);
  std::vector<std::byte> data = stamped_data(range, ++expected_.last_stamp);
  const bool is_acknowledged = superseded.process.run([&] {
    if (!paths_.empty())
      return static_cast<bool>(paths_.front().device->run({BlockOperation::kWrite, range, data}));
    const auto opened = superseded.controller->volume.open_device("");
    return opened && (*opened)->run({BlockOperation::kWrite, range, data});
  });
  findings_.require(!is_acknowledged, "a superseded controller acknowledges no write");
}

}  // namespace drover
