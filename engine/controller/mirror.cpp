#include "engine/controller/mirror.h"

#include <algorithm>
#include <optional>

namespace drover {

namespace {

// The guest's request waits meanwhile.
constexpr Duration kCauseTimeout = std::chrono::milliseconds{500};

// NBD carries only an error's number. A replica that has failed for good can say why.
void add_cause(Outcome<>& outcome) {
  if (outcome.result || outcome.result.error().code() != ErrorCode::kIo) return;
  const Result<v1::ReplicaInfo> info = outcome.link->client().get(kCauseTimeout);
  if (info && !info->failure().empty()) outcome.result = Error{ErrorCode::kIo, info->failure()};
}

}  // namespace

struct Mirror::Task {
  BlockRequest request;
  Completion done;
  std::optional<RangeLocks::Guard> turn;
  std::shared_ptr<const Roster> roster;
  std::uint64_t writes_before = 0;
  std::vector<Outcome<>> outcomes;
  std::atomic<std::size_t> waiting = 0;
};

Mirror::~Mirror() { const auto drained = pause(); }

void Mirror::submit(const BlockRequest& request, Completion done) {
  if (request.operation == BlockOperation::kPing) return done({});
  const auto task = std::make_shared<Task>();
  task->request = request;
  task->done = std::move(done);
  if (request.changes_content()) brake_.admit(WriteBrake::cost_of(request.data.size()));
  gate_.enter();
  if (request.changes_content()) task->turn.emplace(changing_, request.range.blocks_touched());
  task->writes_before = acknowledged_writes_;
  task->roster = replicas_.roster();
  if (!task->roster->health)
    return finish(*task, Error{ErrorCode::kIo, task->roster->health.error().message()});
  request.operation == BlockOperation::kRead || request.operation == BlockOperation::kLayout ? read(task)
                                                                                             : spread(task);
}

Result<WriteBrake::Hold> Mirror::drain() {
  const auto unflushed = [this] {
    const std::uint64_t flushed = flushed_writes_;  // First, or it might have overtaken the other.
    return acknowledged_writes_ - flushed;
  };
  const auto flush = [this]() -> Result<Duration> {
    const Clock::time_point began = monotonic_now();
    TRY(run({BlockOperation::kFlush}).while_doing("flush before the pause"));
    return monotonic_now() - began;
  };
  return brake_.drain({unflushed, flush});
}

void Mirror::finish(Task& task, Result<void> outcome) {
  if (outcome && task.request.operation == BlockOperation::kFlush) note_flushed(task.writes_before);
  if (outcome && task.request.changes_content() && !task.request.durable)
    acknowledged_writes_ += WriteBrake::cost_of(task.request.data.size());
  task.turn.reset();
  const Completion done = std::move(task.done);
  gate_.leave();
  done(std::move(outcome));
}

void Mirror::read(const TaskPtr& task) {
  const Link& link = task->roster->members[reads_++ % task->roster->members.size()];
  link->device().submit(task->request, [this, task, link](const Result<void>& outcome) {
    if (outcome) return finish(*task, {});
    workers_.post([this, task, link, outcome] {
      finish(*task, read_elsewhere(*task, task->request, {{link, link->explain(outcome)}}));
    });
  });
}

// A replica that fails a read which another can serve is dropped.
Result<void> Mirror::read_elsewhere(const Task& task, const BlockRequest& request,
                                    std::vector<Outcome<>> failures) {
  const auto now = replicas_.roster();
  TRY(now->health);
  for (const Link& link : now->members) {
    if (std::ranges::count(failures, link, &Outcome<>::link) > 0) continue;
    if (task.request.layout != nullptr) task.request.layout->clear();
    const Result<void> outcome = link->explain(link->device().run(request));
    if (outcome) {
      // One at a time, since each can still record the going of the one before.
      for (const Outcome<>& failure : failures) {
        if (!is_unfetched(failure.result)) TRY(replicas_.drop({failure}));
      }
      return {};
    }
    failures.push_back({link, outcome});
  }
  // It may yet be served, once the source is back.
  const auto waiting = std::ranges::find_if(failures, is_unfetched, &Outcome<>::result);
  return (waiting != failures.end() ? *waiting : failures.back()).result;
}

void Mirror::spread(const TaskPtr& task) {
  const BlockRequest& request = task->request;
  const Roster& roster = *task->roster;
  const bool widens = roster.newcomer && request.changes_content() &&
                      request.range != request.range.blocks_touched().clipped_to({0, size()});
  const std::vector<Link> links = widens ? roster.members : roster.writers();
  for (const Link& link : links) task->outcomes.push_back({link});
  task->waiting = links.size();
  for (std::size_t index = 0; index < links.size(); ++index) {
    links[index]->device().submit(request, [this, task, index, widens](const Result<void>& outcome) {
      task->outcomes[index].result = task->outcomes[index].link->explain(outcome);
      if (--task->waiting > 0) return;
      const bool all_well = std::ranges::all_of(
          task->outcomes, [](const Outcome<>& each) { return static_cast<bool>(each.result); });
      if (all_well && !widens) return finish(*task, {});
      workers_.post([this, task, widens] { finish(*task, settle(*task, widens)); });
    });
  }
}

Result<void> Mirror::settle(Task& task, bool widens) {
  const BlockRequest& request = task.request;
  const auto has_made_it = [](const Outcome<>& each) { return static_cast<bool>(each.result); };
  for (auto& [link, result] : task.outcomes) {
    for (Outcome<>& model : task.outcomes) {
      if (!is_unfetched(result) || !model.result) continue;
      const Result<void> widened = widen(request, link->device(), [&model](const BlockRequest& edge) {
        const Result<void> read = model.link->explain(model.link->device().run(edge));
        return model.result = read ? read : Error{ErrorCode::kIo, read.error().message()};
      });
      // The model's failure has left it as it was. After its own, a part of the change may have been made.
      if (model.result) result = widened ? widened : Error{ErrorCode::kIo, widened.error().message()};
    }
  }
  if (!std::ranges::all_of(task.outcomes, has_made_it)) {
    std::ranges::for_each(task.outcomes, add_cause);
    TRY(replicas_.settle(task.outcomes, request.changes_content() ? ReplicaSet::Effect::kChangesContent
                                                                  : ReplicaSet::Effect::kNone));
  }
  if (!widens) return {};
  const Link& newcomer = task.roster->newcomer;
  const Result<void> widened = widen(
      request, newcomer->device(), [&](const BlockRequest& edge) { return read_elsewhere(task, edge, {}); });
  return widened ? widened : replicas_.drop({{newcomer, widened}});
}

// For a replica that cannot fill in the rest of a block, since that has not arrived from a rebuild's or a
// lazy clone's source. It gets the blocks at the change's ends from one that has made the change.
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

void Mirror::note_flushed(std::uint64_t writes) {
  for (std::uint64_t seen = flushed_writes_;
       seen < writes && !flushed_writes_.compare_exchange_weak(seen, writes);) {
  }
}

}  // namespace drover
