#include "sparse/cli/signals.h"

#include <pthread.h>
#include <unistd.h>

#include <chrono>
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
  // A terminal has closed, unless nohup has said that this does not matter.
  if (struct sigaction action{}; ::sigaction(SIGHUP, nullptr, &action) == 0 && action.sa_handler == SIG_DFL)
    ::sigaddset(&awaited, SIGHUP);
  ::pthread_sigmask(SIG_BLOCK, &awaited, nullptr);
  waiter_ = std::jthread{[this, awaited](const std::stop_token& finished) {
    // timeout(1) signals its child and then the whole group, which is no sign of impatience.
    constexpr std::chrono::milliseconds kEchoTime{100};
    std::chrono::steady_clock::time_point echoes_end;
    int number = 0;
    while (::sigwait(&awaited, &number) == 0 && !finished.stop_requested()) {
      if (stop_.request_stop()) echoes_end = std::chrono::steady_clock::now() + kEchoTime;
      if (std::chrono::steady_clock::now() > echoes_end) ::_exit(1);
    }
  }};
}

ProcessSignals::~ProcessSignals() {
  waiter_.request_stop();
  ::pthread_kill(waiter_.native_handle(), SIGINT);
}

}  // namespace drover
