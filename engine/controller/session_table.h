#pragma once

#include <functional>
#include <memory>
#include <set>
#include <vector>

#include "engine/concurrency/change_signal.h"
#include "engine/device/session_terms.h"
#include "engine/nbd/nbd_server.h"
#include "sparse/base/event.h"
#include "sparse/base/mutex.h"

namespace drover {

// One connection of a front end. Safe from any task.
class FrontEndSession {
 public:
  FrontEndSession(std::string name, SessionRequest asked)
      : client{std::move(name)}, request{std::move(asked)} {}

  // Once this returns, no reply reaches the front end. So it takes a failure for a lost connection, and
  // tries again.
  void hang_up();
  bool is_hung_up() const { return hang_up_.stop_requested(); }
  // Hangs up, and waits until the last request has ended and the writes have been flushed.
  void fence();

  const std::string client;
  const SessionRequest request;

 private:
  friend class SessionTable;

  Mutex mutex_;
  std::stop_source hang_up_;
  std::atomic<bool> is_granted_ = false;
  Event ended_;
};

using SessionPtr = std::shared_ptr<FrontEndSession>;

struct OpenedSession {
  std::unique_ptr<BlockDevice> device;
  SessionGrant grant;
};

// The sessions that front ends have with one volume. Safe from any task.
class SessionTable {
 public:
  using Opener = std::function<Result<OpenedSession>(const SessionPtr&)>;

  // `changes` is signalled when a session is granted or ends, and when the admitted clients change.
  explicit SessionTable(ChangeSignal& changes) : changes_{changes} {}

  // The same export, which also serves sessions. The table must outlive it.
  NbdExport around(NbdExport exported, Opener open_session);

  // Fences the sessions of all other clients.
  void admit_only(std::set<std::string> clients);
  bool admits(const std::string& client);
  // Those that are past their handshake.
  std::vector<SessionPtr> granted();

 private:
  class SessionDevice;

  Result<std::unique_ptr<BlockDevice>> open(const SessionPtr& session, const Opener& open_session);
  // Gives the earlier sessions of the same front end.
  Result<std::vector<SessionPtr>> add(const SessionPtr& session);
  void remove(const SessionPtr& session);

  ChangeSignal& changes_;
  Mutex mutex_;
  std::set<std::string> admitted_ GUARDED_BY(mutex_);
  std::vector<SessionPtr> sessions_ GUARDED_BY(mutex_);
};

}  // namespace drover
