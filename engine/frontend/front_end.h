#pragma once

#include <memory>

#include "engine/concurrency/change_signal.h"
#include "engine/frontend/front_end_options.h"
#include "engine/nbd/nbd_server.h"
#include "sparse/base/mutex.h"

namespace drover {

// Serves a volume to clients on its own node, across any failover of the controller. Clients that are
// connected at one time share a session and a log. Without a client it holds no connection. Safe from any
// task.
class FrontEnd {
 public:
  explicit FrontEnd(FrontEndOptions options) : options_{std::move(options)} {}

  // It waits for the first session. Each device must go before the front end does.
  Result<std::unique_ptr<BlockDevice>> open_device(const std::string& export_name);
  NbdExport as_export() { return {options_.volume, std::bind_front(&FrontEnd::open_device, this)}; }

  // Fails the requests that wait for a controller, and all later ones.
  void give_up() { given_up_.request_stop(); }

  // Whether a client has come, and none is left.
  bool is_spent() const { return has_been_used_ && clients_ == 0; }
  bool has_been_used() const { return has_been_used_; }
  // A client has left writes that could not be flushed.
  bool has_lost_writes() const { return has_lost_writes_; }

  // Signalled when a client comes or leaves.
  ChangeSignal changes;

 private:
  struct Volume;
  class ClientDevice;

  void release(Volume& volume);

  const FrontEndOptions options_;
  std::stop_source given_up_;
  std::atomic<std::size_t> clients_ = 0;
  std::atomic<bool> has_been_used_ = false;
  std::atomic<bool> has_lost_writes_ = false;
  Mutex mutex_;
  std::shared_ptr<Volume> volume_ GUARDED_BY(mutex_);
};

}  // namespace drover
