#include "engine/jobs/pull.h"

#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/random.h"
#include "sparse/base/task.h"
#include "sparse/protocol/receiver.h"

namespace drover {
namespace {

// Longhorn maps every sector of the volume before it sends one.
constexpr Duration kLonghornOpeningTimeout = std::chrono::minutes{10};
// From the sender's last request to the end of its export call.
constexpr Duration kVerdictTimeout = std::chrono::seconds{30};
constexpr Duration kExportLinger = std::chrono::seconds{1};

Result<void> await_verdict(const Future<Result<void>>& exported) {
  if (exported.wait({}, monotonic_now() + kVerdictTimeout)) return exported.get();
  return fail(ErrorCode::kUnavailable, "timed out: the source never said whether its export succeeded");
}

}  // namespace

Result<void> check_reachable_from(const HostPort& source, const std::string& own_host) {
  if (!TRY(is_loopback(TRY(make_host_port(own_host, 1)))) || TRY(is_loopback(source))) return {};
  return fail(ErrorCode::kRefused, "the source at {} cannot reach a target replica that is known as {}",
              source.text(), own_host);
}

Result<Listener> listen_for_transfer(const HostPort& replica) {
  for (int offset = kFirstReceiverPortOffset;; ++offset) {
    auto listener = Listener::on_tcp(replica.with_port_offset(offset));
    if (listener || offset == kLastReplicaPortOffset) return listener;
  }
}

Result<void> pull(Listener listener, Sink& sink, const Exporter& run_export, const PullOptions& options,
                  const std::stop_token& stop) {
  const Future<Result<void>> exported;
  ReceiveOptions receiving{.token = random_uuid(),
                           .opening_timeout = kDefaultReceiveTimeout,
                           .on_progress = options.on_progress,
                           .on_traffic = options.on_traffic};
  if (options.from_longhorn) {
    receiving.opening_timeout = kLonghornOpeningTimeout;
    receiving.admit_ssync = true;
    receiving.ssync_rate = options.longhorn_rate;
    receiving.ssync_verdict = [exported] { return await_verdict(exported); };
  }
  Receiver receiver{std::move(listener), sink, receiving};

  const NestedStop abort{stop};
  const Task exporter{[&] {
    const Result<void> outcome =
        run_export({options.own_host, receiver.port()}, receiving.token, abort.token());
    exported.set(outcome);
    if (!outcome) abort.source().request_stop();
  }};
  std::vector<Task> helping;
  helping.reserve(options.helpers.size());
  for (const Exporter& help : options.helpers) {
    helping.emplace_back([&] {
      const Result<void> helped = help({options.own_host, receiver.port()}, receiving.token, abort.token());
      if (!helped && !abort.token().stop_requested())
        log_warning("going on without one of the sources: {}", helped.error().message());
    });
  }
  // Only the receiver knows whether the content is in place, whatever the source goes on to say.
  Result<void> received = receiver.wait(abort.token());
  if (received) exported.wait({}, monotonic_now() + kExportLinger);
  abort.source().request_stop();
  if (received || received.error().code() != ErrorCode::kCancelled) return received;
  if (stop.stop_requested() || exported.get()) return cancelled();
  // A source that is shutting down cancels its calls.
  const Error& error = exported.get().error();
  return error.code() == ErrorCode::kCancelled ? fail(ErrorCode::kUnavailable, "the source stopped") : error;
}

}  // namespace drover
