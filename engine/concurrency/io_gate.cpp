#include "engine/concurrency/io_gate.h"

#include "engine/concurrency/plug.h"

namespace drover {

bool IoGate::try_lock_shared() {
  const std::scoped_lock lock{mutex_};
  if (!paused_) ++under_way_;
  return !paused_;
}

void IoGate::lock_shared() {
  if (try_lock_shared()) return;
  Plug::pull();
  std::unique_lock lock{mutex_};
  changed_.wait(lock, [this] { return !paused_; });
  ++under_way_;
}

void IoGate::unlock_shared() {
  const std::scoped_lock lock{mutex_};
  if (--under_way_ == 0 && paused_) changed_.notify_all();
}

void IoGate::lock() {
  std::unique_lock lock{mutex_};
  changed_.wait(lock, [this] { return !paused_; });
  paused_ = true;
  changed_.wait(lock, [this] { return under_way_ == 0; });
}

void IoGate::unlock() {
  const std::scoped_lock lock{mutex_};
  paused_ = false;
  changed_.notify_all();
}

}  // namespace drover
