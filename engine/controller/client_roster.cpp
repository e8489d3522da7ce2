#include "engine/controller/client_roster.h"

#include <chrono>

namespace drover {
namespace {

// A client that has just hung up may not have been noticed yet.
constexpr std::chrono::seconds kLeavingPatience{2};

}  // namespace

Result<void> ClientRoster::enter() {
  const std::scoped_lock lock{mutex_};
  if (activities_ > 0) return fail(ErrorCode::kRefused, "the volume is busy with a {}", latest_activity_);
  ++clients_;
  return {};
}

void ClientRoster::leave() {
  const std::scoped_lock lock{mutex_};
  if (--clients_ == 0) emptied_.notify_all();
}

bool ClientRoster::is_empty() {
  const std::scoped_lock lock{mutex_};
  return clients_ == 0;
}

Result<void> ClientRoster::without_clients(const char* activity,
                                           const std::function<Result<void>()>& action) {
  std::unique_lock lock{mutex_};
  if (!emptied_.wait_for(lock, kLeavingPatience, [this] { return clients_ == 0; })) {
    return fail(ErrorCode::kRefused, "the volume is in use: disconnect its NBD clients before a {}",
                activity);
  }
  ++activities_;
  latest_activity_ = activity;
  lock.unlock();
  Result<void> outcome = action();
  lock.lock();
  --activities_;
  return outcome;
}

}  // namespace drover
