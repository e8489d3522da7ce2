#pragma once

#include <set>

#include "engine/concurrency/change_signal.h"
#include "engine/nbd/nbd_server.h"
#include "sparse/base/mutex.h"

namespace drover {

// Who is connected to a volume's NBD server. Safe from any task.
class ConnectionList {
 public:
  explicit ConnectionList(ChangeSignal& changes) : changes_{changes} {}

  // The same export, observed. Its server must go before this does.
  NbdExport around(NbdExport exported);
  // IP addresses, and "local" for a Unix socket.
  std::set<std::string> addresses();
  // Of those that are no front end's session.
  std::uint32_t direct_count() const { return direct_count_; }

 private:
  void add(const std::string& address, bool is_direct);
  void remove(const std::string& address, bool is_direct);

  ChangeSignal& changes_;
  std::atomic<std::uint32_t> direct_count_ = 0;
  Mutex mutex_;
  std::multiset<std::string> addresses_ GUARDED_BY(mutex_);
};

}  // namespace drover
