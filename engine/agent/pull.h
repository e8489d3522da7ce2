#pragma once

#include "sparse/net/address.h"
#include "sparse/net/socket.h"
#include "sparse/transfer/progress.h"
#include "sparse/transfer/sink.h"

namespace drover {

// Has a source send to `receiver`, and returns when that has ended.
using Exporter =
    std::function<Result<void>(const HostPort& receiver, const std::string& token, const std::stop_token&)>;

struct PullOptions {
  // The name by which the source reaches this replica.
  std::string own_host;
  ProgressHandler on_progress = ignore_progress;
  bool from_longhorn = false;
  std::uint64_t longhorn_rate = 0;
};

Result<void> check_reachable_from(const HostPort& source, const std::string& own_host);
// On one of the ports that follow the replica's.
Result<Listener> listen_for_transfer(const HostPort& replica);

// One transfer into `sink`: a receiver here, and a source's export aimed at it. Whichever fails first stops
// the other. Succeeds if, and only if, the sink has committed.
Result<void> pull(Listener listener, Sink& sink, const Exporter& run_export, const PullOptions& options,
                  const std::stop_token& stop);

}  // namespace drover
