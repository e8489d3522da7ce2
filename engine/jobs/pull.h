#pragma once

#include "engine/rpc/replica_client.h"
#include "sparse/net/address.h"
#include "sparse/net/socket.h"
#include "sparse/transfer/progress.h"
#include "sparse/transfer/sink.h"

namespace drover {

// Has a source send to `receiver`, and returns when that has ended.
using Exporter =
    std::function<Result<void>(const HostPort& receiver, const std::string& token, const std::stop_token&)>;

// Sends `order` with the receiver filled in. `call` is the client's method for it.
template <class Order, class Call>
Exporter exporter_of(const ReplicaClient& source, Call call, Order order) {
  return [=](const HostPort& receiver, const std::string& token, const std::stop_token& stop) mutable {
    order.mutable_spec()->set_receiver_address(receiver.text());
    order.mutable_spec()->set_token(token);
    return std::invoke(call, source.until(stop), order);
  };
}

struct PullOptions {
  // The name by which the source reaches this replica.
  std::string own_host;
  ProgressHandler on_progress = ignore_progress;
  bool from_longhorn = false;
  std::uint64_t longhorn_rate = 0;
  // They run beside the export, which must lead. The transfer outlives their failures.
  std::vector<Exporter> helpers;
  TrafficHandler on_traffic = ignore_traffic;
};

Result<void> check_reachable_from(const HostPort& source, const std::string& own_host);
// On one of the ports that follow the replica's.
Result<Listener> listen_for_transfer(const HostPort& replica);

// One transfer into `sink`: a receiver here, and a source's export aimed at it. Whichever fails first stops
// the other. Succeeds if, and only if, the sink has committed.
Result<void> pull(Listener listener, Sink& sink, const Exporter& run_export, const PullOptions& options,
                  const std::stop_token& stop);

}  // namespace drover
