#pragma once

#include <functional>
#include <optional>

#include "sparse/base/mutex.h"
#include "sparse/base/result.h"
#include "sparse/base/task.h"
#include "sparse/transfer/progress.h"

namespace drover {

// Long work on a thread of its own, which others watch, wait for or cancel. Destroying it cancels and waits.
class Job {
 public:
  struct Status {
    std::optional<Result<void>> outcome;  // Absent while it runs.
    Progress progress;
    std::string note;  // What the work last had to tell.
  };

  explicit Job(std::function<Result<void>(Job&, const std::stop_token&)> work);

  // For the work to call. Progress never moves back.
  void report(Progress progress);
  ProgressHandler progress_handler() {
    return [this](Progress progress) { report(progress); };
  }
  void note(std::string text);

  Status status();
  bool is_running() { return !status().outcome; }
  // A stop ends the wait, not the job.
  Result<void> wait(const std::stop_token& stop = {});
  // Returns once the work has ended.
  void cancel();

 private:
  Mutex mutex_;
  CondVar ended_;
  Status status_;
  Task thread_;
};

}  // namespace drover
