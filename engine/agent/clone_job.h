#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>
#include <stop_token>
#include <string>
#include <thread>

#include "engine/agent/clone_source.h"
#include "sparse/net/socket.h"
#include "sparse/transfer/progress.h"

namespace drover {

// One clone into a replica, on its own thread: a receiver here, and the source's VolumeExport aimed at it.
// Whichever fails first stops the other. Destroying the job stops it.
class CloneJob {
 public:
  struct Parts {
    CloneSource source;
    std::unique_ptr<Sink> sink;  // From Replica::begin_clone().
    Listener listener;
    std::string own_host;
  };

  CloneJob(Replica& replica, Parts parts);

  bool has_ended();
  Progress progress();
  // The outcome, once the replica has recorded it. A stop ends the wait, not the job.
  Result<void> wait(const std::stop_token& stop);
  void cancel() { thread_.request_stop(); }

 private:
  void run(Replica& replica, Parts parts, const std::stop_token& stop);
  Result<void> transfer(Parts parts, const std::stop_token& stop);

  std::mutex mutex_;
  std::condition_variable_any changed_;
  Progress progress_;
  bool ended_ = false;
  Result<void> outcome_;
  std::jthread thread_;
};

}  // namespace drover
