#include "sparse/base/event.h"

namespace drover {

bool Event::wait(const std::stop_token& stop, Clock::time_point deadline) const {
  const std::stop_callback wake{stop, [this] {
                                  state_ += kOneStop;
                                  futex_wake_all(&state_);
                                }};
  while (true) {
    const std::uint32_t seen = state_ |= kAwaited;
    if ((seen & kSet) != 0) return true;
    if (stop.stop_requested() || (deadline != kNever && monotonic_now() >= deadline)) return false;
    futex_wait(state_, seen, deadline);
  }
}

}  // namespace drover
