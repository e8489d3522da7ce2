#pragma once

#include <stop_token>
#include <thread>

namespace drover {

// Turns SIGTERM and SIGINT into a stop request, and a second one into an immediate exit. A broken pipe or a
// file-size limit becomes an ordinary error. Make it before any other thread.
class ProcessSignals {
 public:
  ProcessSignals();
  ~ProcessSignals();

  std::stop_token stop_token() const { return stop_.get_token(); }

 private:
  std::stop_source stop_;
  std::jthread waiter_;
};

}  // namespace drover
