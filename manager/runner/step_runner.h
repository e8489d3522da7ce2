#pragma once

#include <mutex>

#include "manager/reconcile/plan.h"
#include "sparse/base/log.h"
#include "sparse/base/task.h"

namespace drover {

// It may take any time, and is waited for in the background.
bool is_transfer(const Step& step);

// Takes one record's steps, and remembers what came of each for as long as it is planned. One task at a
// time.
class StepRunner {
 public:
  using Report = std::function<void(const v1::BackupReport&)>;
  using Perform = std::function<Result<void>(const Step&, const Report&, const std::stop_token&)>;

  // `owner` is what the log says of the record; with no job, each step names its own.
  // `wake` is called, from any task, to have the record looked at again after a delay.
  StepRunner(LogSubject owner, std::function<void(Duration)> wake)
      : owner_{std::move(owner)}, wake_{std::move(wake)} {}

  StepOutcomes outcomes();
  bool is_empty() const { return entries_.empty(); }
  // Whether run() has a step to begin or to cancel. It arranges a wake for those that are backing off.
  bool has_work(const std::vector<Step>& steps) const;

  // Returns when the brief steps are done: the agents' at once, and the controller's in their order.
  // Transfers are waited for in the background. A step that is planned again and again is taken less and less
  // often.
  void run(const std::vector<Step>& steps, const Perform& perform, const std::stop_token& stop);

 private:
  struct Mailbox {
    std::mutex mutex;
    v1::BackupReport report;
  };
  struct Entry {
    StepOutcome outcome;
    LogSubject subject;
    Mailbox mailbox;
    unsigned runs = 0;
    Clock::time_point not_before;
    std::optional<Future<Result<void>>> pending;
    Task waiter;
  };

  void begin(Entry& entry, const Step& step, const Perform& perform, const std::stop_token& stop);
  static void record(const StepKey& key, Entry& entry, Result<void> result);

  const LogSubject owner_;
  const std::function<void(Duration)> wake_;
  std::map<StepKey, Entry> entries_;
};

}  // namespace drover
