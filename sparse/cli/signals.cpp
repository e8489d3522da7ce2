#include "sparse/cli/signals.h"

#include <pthread.h>
#include <unistd.h>

#include <csignal>
#include <tuple>

namespace drover {

ProcessSignals::ProcessSignals() {
  std::ignore = std::signal(SIGPIPE, SIG_IGN);
  std::ignore = std::signal(SIGXFSZ, SIG_IGN);
  sigset_t awaited;
  ::sigemptyset(&awaited);
  ::sigaddset(&awaited, SIGTERM);
  ::sigaddset(&awaited, SIGINT);
  ::pthread_sigmask(SIG_BLOCK, &awaited, nullptr);
  waiter_ = std::jthread{[this, awaited](const std::stop_token& finished) {
    int number = 0;
    while (::sigwait(&awaited, &number) == 0 && !finished.stop_requested()) {
      if (!stop_.request_stop()) ::_exit(1);
    }
  }};
}

ProcessSignals::~ProcessSignals() {
  waiter_.request_stop();
  ::pthread_kill(waiter_.native_handle(), SIGINT);
}

}  // namespace drover
