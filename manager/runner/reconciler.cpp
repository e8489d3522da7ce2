#include "manager/runner/reconciler.h"

#include "manager/model/backups.h"
#include "manager/model/json.h"
#include "manager/runner/backup_steps.h"
#include "manager/runner/step_calls.h"
#include "manager/runner/step_runner.h"
#include "manager/runner/wake_rules.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

// Most of a visit is spent waiting for other processes, some of which may hang.
constexpr std::size_t kWorkers = 32;
// Everything is looked at now and then, in case an event has been missed: in a large cluster less often.
constexpr std::size_t kResyncSeconds = 30;
constexpr std::size_t kMaxResyncsPerSecond = 200;
constexpr Duration kStoreRetryPause = std::chrono::milliseconds{250};

void stage(Changes& changes, const v1::Volume& before, const std::optional<v1::Volume>& after) {
  changes.volumes[before.id()] = after;
  changes.may_be_lost = after && differ_only_in_progress(before, *after);
}

void stage(Changes& changes, const v1::Image& before, const std::optional<v1::Image>& after) {
  changes.images[before.id()] = after;
}

void stage(Changes& changes, const v1::Backup& before, const std::optional<v1::Backup>& after) {
  changes.backups[before.id()] = after;
  changes.may_be_lost = after && differ_only_in_progress(before, *after);
}

void log_change(const v1::Image& before, const v1::Image& after) {
  if (after.state() != before.state())
    log_info("image {}: {}{}{}", after.name(), after.state(), after.error().empty() ? "" : ": ",
             after.error());
}

}  // namespace

// One unbroken spell of leading.
struct Reconciler::Term {
  const std::unique_ptr<Leadership> leadership;
  const WallTime began = WallClock::now();
};

// What is kept in memory between two visits to a record.
struct Reconciler::ObjectState {
  StepRunner steps;
  std::shared_ptr<Term> term;
  std::string engine;
  std::optional<ControllerClient> controller;
};

Reconciler::Reconciler(ClusterState& state, std::string name)
    : state_{state},
      name_{std::move(name)},
      queue_{kWorkers, std::bind_front(&Reconciler::visit, this)},
      nodes_{[this](const std::string& node, const NodeView& before, const NodeView& after) {
        for (const std::string& id : affected_by_node(*state_.view(), node, before, after)) queue_.wake(id);
      }},
      follower_{std::bind_front(&Reconciler::follow_records, this)},
      candidate_{std::bind_front(&Reconciler::stand_for_leader, this)} {}

Reconciler::~Reconciler() { queue_.close(); }

bool Reconciler::leads() {
  const std::scoped_lock lock{desks_mutex_};
  return term_ != nullptr;
}

void Reconciler::stand_for_leader(const std::stop_token& stop) {
  for (std::string complaint; !stop.stop_requested();) {
    Result<std::unique_ptr<Leadership>> leadership = state_.store().lead(name_, stop);
    const Result<void> ready = leadership ? state_.catch_up() : leadership.error();
    if (!ready) {
      if (!stop.stop_requested() &&
          std::exchange(complaint, ready.error().message()) != ready.error().message())
        log_warning("stand for leader: {}", complaint);
      std::ignore = sleep_until(Clock::now() + kStoreRetryPause, stop);
      continue;
    }
    const std::stop_token lost = (*leadership)->lost();
    if (state_.store().is_shared()) {
      log_info("this manager leads");
      // The last leader may have written what it had from newer reports.
      nodes_.start_afresh();
    }
    meter_.begin_term();
    begin_or_end(std::make_shared<Term>(std::move(*leadership)));
    wait_for_stop(NestedStop{stop, lost}.token());
    if (!stop.stop_requested()) log_warning("this manager no longer leads");
    begin_or_end(nullptr);
  }
}

// Requeues everything, so that state from the previous leadership term is discarded.
void Reconciler::begin_or_end(std::shared_ptr<Term> term) {
  std::set<std::string> ids = everything_in(*state_.view());
  std::unique_lock lock{desks_mutex_};
  term_.swap(term);
  for (const auto& [id, object] : states_) ids.insert(id);
  lock.unlock();
  for (const std::string& id : ids) queue_.wake(id);
}

void Reconciler::close_desk(const std::string& id) {
  std::unique_lock lock{desks_mutex_};
  const auto closed = states_.extract(id);
  lock.unlock();
}

void Reconciler::follow_records(const std::stop_token& stop) {
  ClusterState::View known = std::make_shared<Records>();
  std::size_t second = 0;
  for (Clock::time_point resync = Clock::now(); !stop.stop_requested();) {
    const ClusterState::View now = state_.await_change(*known, resync, stop);
    nodes_.follow(known->nodes, now->nodes);
    std::set<std::string> ids = affected_by_records(*known, *now);
    if (Clock::now() >= resync) {
      const std::size_t round = std::max(kResyncSeconds, now->volumes.size() / kMaxResyncsPerSecond);
      for (std::size_t index = ++second % round; index < now->volumes.size(); index += round)
        ids.insert(now->volumes.nth(index).first);
      if (second % kResyncSeconds == 0) ids.merge(all_but_volumes_in(*now));
      resync = Clock::now() + std::chrono::seconds{1};
    }
    for (const std::string& id : ids) queue_.wake(id);
    known = now;
  }
}

Reconciler::ObjectState& Reconciler::desk_of(const std::string& id, const LogSubject& owner,
                                             const std::shared_ptr<Term>& term) {
  const std::scoped_lock lock{desks_mutex_};
  std::unique_ptr<ObjectState>& object = states_[id];
  if (!object)
    object = std::make_unique<ObjectState>(StepRunner{owner, std::bind_front(&WorkQueue::wake, &queue_, id)},
                                           term);
  return *object;
}

Observation Reconciler::observe(const v1::Volume& volume, ObjectState& object, const std::stop_token& stop) {
  Observation seen{object.steps.outcomes()};
  const v1::Engine& engine = volume.engine();
  const Result<HostPort> address = parse_host_port(engine.address());
  const ClusterState::View records = state_.view();
  const auto nodes = nodes_.views();
  const World world{*records, *nodes};
  const v1::ProcessInfo* process = world.process(engine.node(), engine.name());
  const bool is_dead =
      world.is_ready(engine.node()) && (process == nullptr || process->state() == v1::ProcessInfo::EXITED);
  if (!address || is_dead || engine.name() != object.engine) object.controller.reset();
  if (!address || is_dead) return seen;
  object.engine = engine.name();
  if (!object.controller) object.controller.emplace(*address, stop, engine.name());
  seen.engine = object.controller->until(stop).report();
  if (seen.engine && *seen.engine) meter_.note_counters(volume.id(), (*seen.engine)->counters());
  return seen;
}

template <class T>
void Reconciler::carry_out(const std::string& id, Table<T> Records::* table, const Reconcile<T>& reconcile,
                           ObjectState& object, const std::stop_token& stop) {
  Plan<T> plan;
  std::shared_ptr<const T> before;
  const auto make_plan = [&](const Records& records) {
    before = (records.*table).contains(id) ? (records.*table).at(id) : nullptr;
    plan = before ? reconcile({records, *nodes_.views(), WallClock::now(), object.term->began}, *before)
                  : Plan<T>{};
  };
  const ClusterState::View planned_on = state_.view();
  make_plan(*planned_on);
  if (!before || stop.stop_requested()) return;
  if (!plan.record || !are_equal(*before, *plan.record)) {
    const auto stored = state_.update(
        [&](const Records& records, Changes& changes) -> Result<void> {
          if (records.revision != planned_on->revision) make_plan(records);
          if (before) stage(changes, *before, plan.record);
          if (plan.other) changes.put(*plan.other);
          return {};
        },
        object.term->leadership.get());
    if (!stored) {
      log_warning("store the record: {}", stored.error().message());
      return queue_.wake(id, kStoreRetryPause);
    }
    if constexpr (std::is_same_v<T, v1::Image>) {
      if (plan.record) log_change(*before, *plan.record);
    } else {
      if (plan.record) meter_.note_events(id, events_between(before.get(), *plan.record));
    }
  }
  if (plan.wake_at) queue_.wake(id, *plan.wake_at - WallClock::now());
  const auto perform = [this, controller = object.controller, term = object.term](
                           const Step& step, const StepRunner::Report& report,
                           const std::stop_token& unplanned) -> Result<void> {
    // For each step, since the one before may have taken long.
    if (!term->leadership->holds()) return cancelled();
    const NestedStop nested{unplanned, term->leadership->lost()};
    const std::stop_token until = nested.token();
    if (const auto* call = std::get_if<BackupCall>(&step.call)) return call_for_backup(*call, report, until);
    if (const auto* call = std::get_if<AgentCall>(&step.call))
      return call_agent(nodes_, step.node, *call, until);
    if (!controller) return fail(ErrorCode::kUnavailable, "the volume has no controller");
    return call_controller(controller->until(until), std::get<ControllerCall>(step.call));
  };
  object.steps.run(plan.steps, perform, stop);
}

void Reconciler::visit(const std::string& id, const std::stop_token& stop) {
  std::unique_lock lock{desks_mutex_};
  const std::shared_ptr<Term> term = term_;
  const bool is_stale = states_.contains(id) && states_.at(id)->term != term;
  lock.unlock();
  if (is_stale) close_desk(id);
  const ClusterState::View records = state_.view();
  if (!term) return records->volumes.contains(id) ? void() : meter_.forget(id);
  if (const v1::Volume* volume = find_in(records->volumes, id)) {
    const LogScope scope{{volume->name()}};
    ObjectState& object = desk_of(id, {volume->name()}, term);
    Observation seen = observe(*volume, object, stop);
    const auto reconcile = [this, &seen](const World& world, const v1::Volume& now) {
      seen.parts = nodes_.parts_named(now.name());
      return reconcile_volume(world, now, seen);
    };
    return carry_out<v1::Volume>(id, &Records::volumes, reconcile, object, stop);
  }
  if (records->images.contains(id)) {
    ObjectState& object = desk_of(id, {.job = "image"}, term);
    const StepOutcomes outcomes = object.steps.outcomes();
    const auto reconcile = [&outcomes](const World& world, const v1::Image& now) {
      return reconcile_image(world, now, outcomes);
    };
    return carry_out<v1::Image>(id, &Records::images, reconcile, object, stop);
  }
  if (const v1::Backup* backup = find_in(records->backups, id); backup != nullptr && !is_at_rest(*backup)) {
    const LogScope scope{{backup->volume(), word::kBackup}};
    ObjectState& object = desk_of(id, {backup->volume(), word::kBackup}, term);
    const StepOutcomes outcomes = object.steps.outcomes();
    const auto reconcile = [&outcomes](const World& world, const v1::Backup& now) {
      return reconcile_backup(world, now, outcomes);
    };
    return carry_out<v1::Backup>(id, &Records::backups, reconcile, object, stop);
  }
  close_desk(id);
  meter_.forget(id);
}

}  // namespace drover
