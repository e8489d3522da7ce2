#include "manager/runner/reconcile_loop.h"

#include "manager/messages/json.h"
#include "manager/model/backup.h"
#include "manager/model/progress.h"
#include "manager/model/sentences.h"

namespace drover {
namespace {

// Requests wait for a round's planning, so it is kept short.
constexpr std::size_t kMaxRecordsPerRound = 32;
constexpr Duration kStoreRetryPause = std::chrono::milliseconds{250};

template <class T>
void stage(const std::string& id, const T& before, const Plan<T>& plan, Changes& changes) {
  changes.of<T>()[id] = plan.record;
  if constexpr (requires { changes.put(*plan.other); }) {
    if (plan.other) changes.put(*plan.other);
    changes.is_progress = plan.record && !plan.other && differ_only_in_progress(before, *plan.record);
  }
}

Result<void> tidy_a_volume(const Records& records, Changes& changes) {
  if (!records.children.untidy().empty())
    changes.tidied_volumes.insert(records.children.untidy().begin()->first);
  return {};
}

template <class T>
void note_change(Meter& meter, const T& before, const T& after) {
  if constexpr (std::is_same_v<T, Image>) {
    if (after.phase() != before.phase())
      log_info("image {}: {}{}{}", after.name(), word_of(after.phase()),
               is_given(after.status.error()) ? ": " : "", sentence_of(after.status.error()));
  } else if constexpr (!std::is_same_v<T, record::EventLog>) {
    meter.note_events(after.id, events_between(&before, after));
  }
}

}  // namespace

ReconcileLoop::~ReconcileLoop() {
  while (!workers_.empty()) forget(std::string{workers_.begin()->first});
  tasks_.close();
}

void ReconcileLoop::forget(const std::string& id) {
  if (auto found = workers_.extract(id)) RecordWorker::retire(std::move(found.mapped()));
}

LiveController ReconcileLoop::live_controller_of(const Volume& volume, const Records& records) const {
  const record::Controller& controller = volume.status.controller();
  const std::shared_ptr<const NodeViews> nodes = context_.nodes.views();
  const World world{records, *nodes};
  const v1::ProcessInfo* process = world.process(controller.node(), controller.name());
  const bool is_dead = world.is_ready(controller.node()) &&
                       (process == nullptr || process->state() == v1::ProcessInfo::EXITED);
  return {is_dead ? nullptr : &controller, has_guest(volume)};
}

template <class T>
std::optional<ReconcileLoop::Attempt> ReconcileLoop::prepare(const std::string& id, LogSubject subject,
                                                             const LiveController& controller,
                                                             Reconcile<T> reconcile) {
  std::shared_ptr<RecordWorker>& worker = workers_[id];
  if (!worker) worker = std::make_shared<RecordWorker>(context_, id, subject);
  std::optional<Observation> seen = worker->observe(controller);
  if (!seen) return std::nullopt;

  const auto outcome = std::make_shared<Outcome<T>>(std::move(*seen));
  const auto plan = [this, id, outcome, reconcile = std::move(reconcile)](const Records& records,
                                                                          Changes& changes) {
    const Stored<T>* stored = Records::table_of<T>(records).find(id);
    outcome->before = stored == nullptr ? nullptr : stored->record;
    outcome->plan = {};
    if (!outcome->before) return Result<void>{};
    const std::shared_ptr<const NodeViews> nodes = context_.nodes.views();
    outcome->plan = reconcile({records, *nodes, this_task().runtime().wall_time(), &stamps_},
                              *outcome->before, outcome->seen);
    outcome->has_changed = !outcome->plan.record || !are_equal(*outcome->before, *outcome->plan.record);
    if (outcome->has_changed) stage(id, *outcome->before, outcome->plan, changes);
    return Result<void>{};
  };
  const auto carry_out = [this, id, outcome, &worker = *worker, subject = std::move(subject)] {
    const LogScope scope{subject};
    Plan<T>& made = outcome->plan;
    if (outcome->has_changed && made.record) note_change(context_.meter, *outcome->before, *made.record);
    if (made.wake_after) context_.queue.wake(id, *made.wake_after);
    worker.start(std::move(made.steps));
    if (worker.is_idle()) forget(id);
  };
  return Attempt{id, plan, carry_out};
}

std::optional<ReconcileLoop::Attempt> ReconcileLoop::prepare(const std::string& id, const Records& records) {
  if (const Volume* volume = find_in(records.volumes, id)) {
    // The observation is of this controller. A commit that was reported as failed may yet replace it.
    const auto reconcile = [this, controller = volume->status.controller().name() +
                                               volume->status.controller().address()](
                               const World& world, const Volume& now, Observation& seen) -> Plan<Volume> {
      if (now.status.controller().name() + now.status.controller().address() != controller)
        return {.record = now, .wake_after = Duration{}};
      seen.parts = context_.nodes.parts_named(now.name());
      return reconcile_volume(world, now, seen);
    };
    return prepare<Volume>(id, {volume->name()}, live_controller_of(*volume, records), reconcile);
  }
  if (records.images.contains(id)) {
    return prepare<Image>(id, {.job = "image"}, {},
                          [](const World& world, const auto& now, Observation& seen) {
                            return reconcile_image(world, now, seen.outcomes);
                          });
  }
  if (const Backup* backup = find_in(records.backups, id); backup != nullptr && !is_at_rest(*backup)) {
    return prepare<Backup>(id, {backup->spec.volume(), word::kBackup}, {},
                           [](const World& world, const auto& now, Observation& seen) {
                             return reconcile_backup(world, now, seen.outcomes);
                           });
  }
  forget(id);
  context_.meter.forget(id);
  if (!records.event_logs.contains(id)) return std::nullopt;
  return prepare<record::EventLog>(
      id, {}, {}, [id](const World& world, const auto& log, Observation& /*seen*/) {
        return world.records.volumes.contains(id) ? Plan<record::EventLog>{log}
                                                  : reconcile_deleted_log(world, log);
      });
}

void ReconcileLoop::run(const std::stop_token& stop) {
  for (std::vector<std::string> ids; !(ids = context_.queue.take(kMaxRecordsPerRound, stop)).empty();) {
    const ClusterState::View records = state_.view();
    stamps_.follow(records);
    std::vector<Attempt> attempts;
    std::vector<RecordEdit> edits;
    for (const std::string& id : ids) {
      if (std::optional<Attempt> attempt = prepare(id, *records))
        edits.push_back(attempts.emplace_back(std::move(*attempt)).plan);
    }
    if (!records->children.untidy().empty()) edits.emplace_back(tidy_a_volume);
    const std::vector<Result<ClusterState::View>> stored = state_.update_all(edits, &context_.leadership);
    // Any record's round will do for the next.
    if (const auto untidy = state_.view()->children.untidy(); !untidy.empty())
      context_.queue.wake(untidy.begin()->first,
                          stored.empty() || stored.back() ? Duration{} : kStoreRetryPause);
    stamps_.follow(state_.view());
    for (std::size_t index = 0; index < attempts.size() && !stop.stop_requested(); ++index) {
      if (stored[index]) {
        attempts[index].carry_out();
      } else {
        log_warning("store a record: {}", stored[index].error().message());
        context_.queue.wake(attempts[index].id, kStoreRetryPause);
      }
    }
  }
}

}  // namespace drover
