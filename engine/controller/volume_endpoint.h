#pragma once

#include <optional>
#include <variant>

#include "engine/concurrency/change_signal.h"
#include "engine/controller/client_fence.h"
#include "engine/controller/connection_list.h"
#include "engine/controller/guest_counters.h"
#include "engine/controller/session_table.h"
#include "proto/controller.pb.h"
#include "sparse/base/mutex.h"

namespace drover {

struct UnixPath {
  std::string path;
};
using NbdAddress = std::variant<std::monostate, HostPort, UnixPath>;

// HOST:PORT or unix:PATH.
Result<NbdAddress> parse_nbd_address(std::string_view text);

// An address that is listened on, but not served yet.
struct NbdListener {
  std::optional<Listener> listener;
  std::string uri;
};

// A volume's NBD server, which may come and go while its controller runs. Safe from any thread.
class VolumeEndpoint {
 public:
  static Result<NbdListener> listen(const NbdAddress& address, const std::string& volume, bool insecure);

  struct Served {
    NbdExport exported;
    SessionTable::Opener open_session;
    SessionTable& sessions;
    ChangeSignal& changes;
  };

  VolumeEndpoint(Served served, NbdListener listening, bool insecure);

  // Any clients of an earlier address are disconnected, and their writes flushed, before this returns.
  Result<void> set(const v1::FrontendSetRequest& request);
  // Fills in the endpoint, the clients and the last write.
  void describe(v1::VolumeInfo& info);
  v1::Counters counters() const { return counters_.read(); }
  std::uint64_t requests_served() const { return counters_.requests(); }

 private:
  void serve(NbdListener listening) REQUIRES(mutex_);

  SessionTable& sessions_;
  ClientFence fence_;
  GuestCounters counters_;
  ConnectionList connections_;
  const NbdExport exported_;
  const bool insecure_;
  ChangeSignal& changes_;
  Mutex mutex_;
  std::string uri_ GUARDED_BY(mutex_);
  std::unique_ptr<ConnectionServer> server_ GUARDED_BY(mutex_);
};

}  // namespace drover
