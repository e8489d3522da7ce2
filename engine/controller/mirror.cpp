#include "engine/controller/mirror.h"

#include <algorithm>
#include <optional>

#include "engine/concurrency/failover.h"
#include "engine/controller/read_repair.h"

namespace drover {

namespace {

// The guest's request waits meanwhile.
constexpr Duration kCauseTimeout = std::chrono::milliseconds{500};

bool has_made_it(const Outcome<>& each) { return static_cast<bool>(each.result); }

// NBD carries only an error's number. A replica that has failed for good can say why. One that has gone
// to another controller, or may have, counts as lost, so that a front end tries again.
void add_cause(Outcome<>& outcome) {
  if (!outcome.result.is_unknown() || outcome.link->is_lost()) return;
  const Result<v1::ReplicaInfo> info = outcome.link->client().get(kCauseTimeout);
  if (!info || info->epoch() != outcome.link->member().epoch) outcome.link->cut();
  if (info && !info->failure().empty()) outcome.result = Error{ErrorCode::kIo, info->failure()};
}

}  // namespace

struct Mirror::InFlight {
  BlockRequest request;
  Completion done;
  std::optional<RangeLocks::Guard> range_lock;
  std::shared_ptr<const ActiveSet> active;
  std::uint64_t writes_before = 0;
  WriteProgress::Generation generation = 0;
  bool needs_flush = false;  // It is a FUA write, which is sent as a write and then a flush.
  bool widens = false;       // The rebuilding replica gets the change afterwards, as whole blocks.
  std::vector<Outcome<>> outcomes;
  std::atomic<std::size_t> waiting = 0;
};

Mirror::~Mirror() { const auto drained = pause(); }

void Mirror::submit(const BlockRequest& request, Completion done) {
  if (request.operation == BlockOperation::kPing) return done(IoOutcome::applied());
  const auto io = std::make_shared<InFlight>();
  io->request = request;
  io->done = std::move(done);
  if (request.changes_content()) throttle_.admit(WriteThrottle::cost_of(request.data.size()));
  gate_.enter();
  if (request.changes_content()) {
    io->range_lock.emplace(changing_, request.range.blocks_touched());
    io->generation = writes.begin_write();
  }
  start(io);
}

void Mirror::start(const InFlightPtr& io) {
  BlockRequest& request = io->request;
  io->writes_before = writes.acknowledged();
  io->active = replicas_.active();
  if (!io->active->health) return finish(*io, Error{ErrorCode::kIo, io->active->health.error().message()});
  if (request.operation == BlockOperation::kRead || request.operation == BlockOperation::kLayout)
    return read(io);
  if (request.operation == BlockOperation::kFlush)
    request.flush_number = replicas_.flush_numbers.covering(io->writes_before);
  // Only a flush has a number, by which an election sees who has lost it.
  if (io->active->members.size() > 1) io->needs_flush = std::exchange(request.durable, false);
  spread(io);
}

Result<WriteThrottle::Hold> Mirror::drain() {
  const auto unflushed = [this] {
    const std::uint64_t flushed = writes.flushed();  // First, or it might have overtaken the other.
    return writes.acknowledged() - flushed;
  };
  const auto flush = [this]() -> Result<Duration> {
    const Clock::time_point began = monotonic_now();
    TRY(run({BlockOperation::kFlush}).while_doing("flush before the pause"));
    return monotonic_now() - began;
  };
  return throttle_.drain({unflushed, flush});
}

void Mirror::finish(InFlight& io, IoOutcome outcome) {
  if (outcome && io.request.operation == BlockOperation::kFlush) {
    replicas_.flush_numbers.note_completed(io.request.flush_number);
    writes.note_flushed(io.writes_before);
  }
  if (io.request.changes_content()) {
    if (outcome && !io.request.durable)
      writes.note_acknowledged(WriteThrottle::cost_of(io.request.data.size()));
    writes.end_write(io.generation);
  }
  io.range_lock.reset();
  if (outcome && io.needs_flush) {
    // It stays inside the gate, since a completion must not wait.
    const auto flush = std::make_shared<InFlight>();
    flush->done = std::move(io.done);
    return start(flush);
  }
  const Completion done = std::move(io.done);
  gate_.leave();
  // A guest knows only EIO.
  done(outcome.is_damaged() ? IoOutcome{outcome.error()} : std::move(outcome));
}

void Mirror::read(const InFlightPtr& io) {
  const Link& link = io->active->readers[reads_++ % io->active->readers.size()];
  link->device().submit(io->request, [this, io, link](const IoOutcome& outcome) {
    if (outcome) return finish(*io, IoOutcome::applied());
    workers_.post([this, io, link, outcome] { recover_read(io, {link, link->explain(outcome)}); });
  });
}

void Mirror::recover_read(const InFlightPtr& io, const Outcome<>& failure) {
  IoOutcome outcome =
      failure.result.is_damaged() ? failure.result : read_elsewhere(*io, io->request, {failure});
  if (!outcome.is_damaged()) return finish(*io, std::move(outcome));
  repairers_.post([this, io] {
    io->range_lock.emplace(changing_, io->request.range.blocks_touched());
    finish(*io, ReadRepair{replicas_, damage_}.read(io->request.range, io->request.data));
  });
}

// A replica that fails a read which another can serve is dropped, unless it has only met damage.
IoOutcome Mirror::read_elsewhere(const InFlight& io, const BlockRequest& request,
                                 std::vector<Outcome<>> failures) {
  const auto now = replicas_.active();
  TRY(now->health);
  std::vector<Link> untried = now->members;
  std::erase_if(untried, [&failures](const Link& link) {
    return std::ranges::count(failures, link, &Outcome<>::link) > 0;
  });
  const auto read_from = [&](const Link& link) {
    if (io.request.layout != nullptr) io.request.layout->clear();
    const IoOutcome outcome = link->explain(link->device().run(request));
    if (!outcome) failures.push_back({link, outcome});
    return outcome.result();
  };
  if (!with_failover(untried, read_from, {.is_final = is_never_final})) {
    // It may yet be served, once the source is back.
    const auto waiting =
        std::ranges::find_if(failures, &IoOutcome::is_waiting_for_source, &Outcome<>::result);
    const auto damaged = std::ranges::find_if(failures, &IoOutcome::is_damaged, &Outcome<>::result);
    if (damaged != failures.end()) return damaged->result;
    if (waiting != failures.end()) return waiting->result;
    std::ranges::for_each(failures, add_cause);
    return failures.back().result;
  }
  // One at a time, since each can still record the going of the one before.
  for (const auto& [link, failure] : failures) {
    if (!failure.is_waiting_for_source() && !failure.is_damaged()) TRY(replicas_.drop(link, failure.error()));
  }
  return IoOutcome::applied();
}

void Mirror::spread(const InFlightPtr& io) {
  const BlockRequest& request = io->request;
  const ActiveSet& active = *io->active;
  io->widens = active.rebuilding && request.changes_content() &&
               request.range != request.range.blocks_touched().clipped_to({0, size()});
  io->outcomes.reserve(active.members.size() + 1);
  for (const Link& link : active.members) io->outcomes.push_back({link});
  if (active.rebuilding && !io->widens) io->outcomes.push_back({active.rebuilding});
  io->waiting = io->outcomes.size();
  for (Outcome<>& each : io->outcomes) {
    each.link->device().submit(request, [this, io, &each](const IoOutcome& outcome) {
      each.result = each.link->explain(outcome);
      if (--io->waiting > 0) return;
      if (!io->widens && std::ranges::all_of(io->outcomes, has_made_it))
        return finish(*io, IoOutcome::applied());
      workers_.post([this, io] { finish(*io, resolve(*io)); });
    });
  }
}

IoOutcome Mirror::resolve(InFlight& io) {
  const BlockRequest& request = io.request;
  if (std::ranges::all_of(io.outcomes, &IoOutcome::is_damaged, &Outcome<>::result)) {
    if (IoOutcome repaired = repair_ends_and_repeat(io); !repaired) return repaired;
  }
  for (auto& [link, result] : io.outcomes) {
    for (Outcome<>& model : io.outcomes) {
      if (!(result.is_waiting_for_source() || result.is_damaged()) || !model.result) continue;
      const Result<void> widened = widen(request, link->device(), [&model](const BlockRequest& edge) {
        const IoOutcome read = model.link->explain(model.link->device().run(edge));
        return (model.result = IoOutcome::of(read)).result();
      });
      // The model's failure has left it as it was. After its own, a part of the change may have been made.
      if (model.result) result = IoOutcome::of(widened);
    }
  }
  if (!std::ranges::all_of(io.outcomes, has_made_it)) {
    std::ranges::for_each(io.outcomes, add_cause);
    const ChangeEffect effect =
        request.changes_content() ? ChangeEffect::kChangesContent : ChangeEffect::kNone;
    if (IoOutcome verdict = replicas_.resolve_outcomes(io.outcomes, effect); !verdict) return verdict;
  }
  if (!io.widens) return IoOutcome::applied();
  const Link& target = io.active->rebuilding;
  const Result<void> widened = widen(request, target->device(), [&](const BlockRequest& edge) {
    return read_elsewhere(io, edge, {}).result();
  });
  return IoOutcome::of(widened ? widened : replicas_.drop(target, widened.error()));
}

// Every member has a damaged block at one end of the change or the other, so none has made it.
IoOutcome Mirror::repair_ends_and_repeat(InFlight& io) {
  const Range range = io.request.range;
  const Range touched = range.blocks_touched().clipped_to({0, size()});
  for (const Range rest : {Range{touched.begin, range.begin}, Range{range.end, touched.end}}) {
    std::vector<std::byte> unused(rest.length());
    if (rest.empty()) continue;
    if (IoOutcome read = ReadRepair{replicas_, damage_}.read(rest, unused); !read) return read;
  }
  for (auto& [link, result] : io.outcomes) result = link->explain(link->device().run(io.request));
  return IoOutcome::applied();
}

// For a replica that cannot fill in the rest of a block, since that is damaged, or has not arrived from a
// rebuild's or a lazy clone's source. It gets the blocks at the change's ends from one that has made the
// change.
Result<void> Mirror::widen(const BlockRequest& request, BlockDevice& target,
                           const std::function<Result<void>(const BlockRequest&)>& read) {
  const Range touched = request.range.blocks_touched().clipped_to({0, size()});
  Range inside = request.range.blocks_inside();
  if (inside.empty()) inside = {touched.end, touched.end};
  std::vector<std::pair<Range, std::vector<std::byte>>> edges;
  for (const Range edge : {Range{touched.begin, inside.begin}, Range{inside.end, touched.end}}) {
    if (!edge.empty())
      TRY(read({BlockOperation::kRead, edge, edges.emplace_back(edge, edge.length()).second}));
  }
  for (auto& [edge, blocks] : edges) {
    TRY(target.run(
        {.operation = BlockOperation::kWrite, .range = edge, .data = blocks, .durable = request.durable}));
  }
  if (inside.empty()) return {};
  BlockRequest middle = request;
  middle.range = inside;
  if (request.operation == BlockOperation::kWrite)
    middle.data = request.data.subspan(inside.begin - request.range.begin, inside.length());
  return target.run(middle);
}

}  // namespace drover
