#include "manager/runner/record_worker.h"

#include "manager/runner/step_calls.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

Result<void> perform(const WorkerContext& context, const std::shared_ptr<ControllerWatch>& watch,
                     const Step& step, const StepRunner::Report& report, const std::stop_token& stop) {
  // For each step, since the one before may have taken long.
  if (!context.leadership.holds()) return cancelled();
  if (const auto* call = std::get_if<BackupCall>(&step.call))
    return context.call_for_backup(*call, report, stop);
  if (const auto* call = std::get_if<AgentCall>(&step.call))
    return call_agent(context.nodes, step.node, *call, stop);
  if (!watch) return fail(ErrorCode::kUnavailable, "the volume has no controller");
  // A brief step holds up the volume's reconciler, which has to replace a controller that has gone silent.
  const NestedStop until{stop, is_transfer(step) ? std::stop_token{} : watch->silence()};
  Result<void> outcome =
      call_controller(watch->client().until(until.token()), std::get<ControllerCall>(step.call));
  // The outcome must never be judged beside a report from before it.
  if (!until.token().stop_requested()) watch->refresh(until.token());
  if (!outcome && !stop.stop_requested() && until.token().stop_requested())
    return fail(ErrorCode::kUnavailable, "timed out: the controller does not answer");
  return outcome;
}

}  // namespace

RecordWorker::RecordWorker(WorkerContext context, std::string id, LogSubject subject)
    : context_{context},
      id_{std::move(id)},
      steps_{std::move(subject), std::bind_front(&DueQueue::wake, &context.queue, id_)} {}

void RecordWorker::follow_controller(const record::Controller* controller) {
  const Result<HostPort> address = parse_host_port(controller == nullptr ? "" : controller->address());
  const std::string name = address ? controller->name() : "";
  if (std::exchange(controller_name_, name) == name) return;
  if (watch_) std::exchange(watch_, nullptr)->close();
  is_pinging_ = false;
  if (!address) return;
  watch_ = std::make_shared<ControllerWatch>(*address, name,
                                             [context = context_, id = id_](const v1::VolumeReport* report) {
                                               if (report != nullptr)
                                                 context.meter.note_counters(id, report->counters());
                                               context.queue.wake(id);
                                             });
  context_.tasks.spawn(std::bind_front(&ControllerWatch::follow, watch_), TaskKind::kShort);
}

void RecordWorker::while_busy(std::function<void(const std::stop_token&)> work) {
  is_busy_ = true;
  context_.tasks.spawn([self = shared_from_this(), work = std::move(work)](const std::stop_token& stop) {
    work(stop);
    self->is_busy_ = false;
    self->context_.queue.wake(self->id_);
  });
}

std::optional<Observation> RecordWorker::observe(const LiveController& controller) {
  if (is_busy_) return std::nullopt;
  follow_controller(controller.record);
  if (watch_ && controller.has_guest && !std::exchange(is_pinging_, true))
    context_.tasks.spawn(std::bind_front(&ControllerWatch::keep_pinging, watch_), TaskKind::kShort);
  Observation seen{steps_.outcomes()};
  if (watch_) seen.controller = watch_->take_latest();
  if (!watch_ || seen.controller) return seen;
  if (watch_->is_polled()) while_busy(std::bind_front(&ControllerWatch::refresh, watch_));
  return std::nullopt;
}

void RecordWorker::start(std::vector<Step> steps) {
  if (!steps_.has_work(steps)) return;
  while_busy([this, watch = watch_, steps = std::move(steps)](const std::stop_token& stop) {
    steps_.run(steps, std::bind_front(perform, context_, watch), stop);
  });
}

void RecordWorker::retire(std::shared_ptr<RecordWorker> worker) {
  worker->follow_controller(nullptr);
  if (worker->is_idle()) return;
  // Whoever drops the last reference waits for the transfers to end.
  TaskGroup& tasks = worker->context_.tasks;
  tasks.spawn([last = std::move(worker)](const std::stop_token& /*stop*/) {});
}

}  // namespace drover
