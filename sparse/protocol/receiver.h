#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>

#include "sparse/net/socket.h"
#include "sparse/transfer/progress.h"
#include "sparse/transfer/sink.h"

namespace drover {

// Longer than a sender keeps trying.
inline constexpr Duration kDefaultReceiveTimeout = std::chrono::seconds{45};

struct ReceiveOptions {
  // If not empty, every native request must carry it.
  std::string token;
  // How long the sender may be silent or away, once it has opened the transfer.
  Duration timeout = kDefaultReceiveTimeout;
  // How long to wait before that; for ever if absent.
  std::optional<Duration> opening_timeout;
  ProgressHandler on_progress = ignore_progress;
  TrafficHandler on_traffic = ignore_traffic;

  // Longhorn's dialect has no token, so anyone who can connect can write.
  bool admit_ssync = false;
  // Longhorn's sender has no rate limit, so the receiver holds it to this. Zero means no limit.
  std::uint64_t ssync_rate = 0;
  // Longhorn's sender closes in the same way after success and failure. If set, this is asked for the truth
  // before the commit, and may wait. Only then may the intervals stop short of the announced size, as they
  // do for a snapshot older than an expansion.
  std::function<Result<void>()> ssync_verdict;
};

// The HTTP server for one transfer into `sink`. Senders may break off and come back.
class Receiver {
 public:
  Receiver(Listener listener, Sink& sink, ReceiveOptions options);
  ~Receiver();

  std::uint16_t port() const;

  // Stops listening when the transfer has ended. Succeeds if, and only if, the sink has committed.
  Result<void> wait(const std::stop_token& stop);

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace drover
