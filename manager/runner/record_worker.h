#pragma once

#include "manager/metrics/meter.h"
#include "manager/reconcile/reconcile.h"
#include "manager/runner/backup_steps.h"
#include "manager/runner/controller_watch.h"
#include "manager/runner/due_queue.h"
#include "manager/runner/node_watches.h"
#include "manager/runner/step_runner.h"
#include "manager/store/store.h"

namespace drover {

// What all workers of one term use. It must outlive `tasks`.
struct WorkerContext {
  NodeWatches& nodes;
  DueQueue& queue;
  Meter& meter;
  Leadership& leadership;
  TaskGroup& tasks;
  const BackupCaller& call_for_backup;
};

struct LiveController {
  const record::Controller* record = nullptr;  // Null unless it may be running.
  bool has_guest = false;
};

// Does all the waiting for one record, in tasks of its own: it takes the record's steps, and follows a
// volume's controller. So a peer that hangs holds up only the records that need it. No method waits. One task
// at a time.
class RecordWorker : public std::enable_shared_from_this<RecordWorker> {
 public:
  RecordWorker(WorkerContext context, std::string id, LogSubject subject);

  // Nothing while brief steps are under way, or while the controller has yet to answer. The record is woken
  // when that has changed.
  std::optional<Observation> observe(const LiveController& controller);
  void start(std::vector<Step> steps);
  // Cancels what is under way, in the background.
  static void retire(std::shared_ptr<RecordWorker> worker);
  // It may be dropped.
  bool is_idle() const { return !is_busy_ && !watch_ && steps_.is_empty(); }

 private:
  void follow_controller(const record::Controller* controller);
  void while_busy(std::function<void(const std::stop_token&)> work);

  const WorkerContext context_;
  const std::string id_;
  std::string controller_name_;
  std::shared_ptr<ControllerWatch> watch_;
  bool is_pinging_ = false;
  // While it is set, only the task of while_busy() uses steps_.
  std::atomic<bool> is_busy_ = false;
  StepRunner steps_;
};

}  // namespace drover
