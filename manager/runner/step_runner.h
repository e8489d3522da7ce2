#pragma once

#include <future>
#include <mutex>
#include <thread>

#include "manager/reconcile/plan.h"
#include "sparse/base/log.h"

namespace drover {

// Takes one record's steps, and remembers what came of each for as long as it is planned. One thread at a
// time.
class StepRunner {
 public:
  using Report = std::function<void(const v1::BackupReport&)>;
  using Perform = std::function<Result<void>(const Step&, const Report&, const std::stop_token&)>;

  // `owner` is what the log says of the record; with no job, each step names its own.
  // `wake` is called, from any thread, to have the record looked at again after a delay.
  StepRunner(LogSubject owner, std::function<void(Duration)> wake)
      : owner_{std::move(owner)}, wake_{std::move(wake)} {}

  StepOutcomes outcomes();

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
    std::future<Result<void>> pending;
    std::jthread waiter;
  };

  void begin(Entry& entry, const Step& step, const Perform& perform, const std::stop_token& stop);
  static void record(const std::string& what, Entry& entry, Result<void> result);

  const LogSubject owner_;
  const std::function<void(Duration)> wake_;
  std::map<std::string, Entry> entries_;
};

}  // namespace drover
