#include "engine/controller/report_calls.h"

namespace drover {
namespace {

constexpr Duration kCoalescingDelay = std::chrono::milliseconds{50};
constexpr Duration kHeartbeatInterval = std::chrono::seconds{10};
// Nothing signals that a source is back.
constexpr Duration kSourceCheckInterval = std::chrono::seconds{1};

class Reporter {
 public:
  Reporter(ChangeSignal& changes, const VolumeEndpoint& endpoint,
           std::function<Result<v1::VolumeReport>()> make)
      : changes_{changes}, endpoint_{endpoint}, make_{std::move(make)} {}

  Result<v1::VolumeReport> report() {
    const std::uint64_t sequence = ++sequence_;
    v1::VolumeReport made = TRY(make_());
    made.set_sequence(sequence);
    return made;
  }

  Result<void> follow(const RpcService::Sender<v1::VolumeReport>& send, const std::stop_token& stop) {
    v1::VolumeReport heartbeat;
    heartbeat.set_is_heartbeat(true);
    while (true) {
      const std::uint64_t seen = changes_.version();
      const std::uint64_t requests = endpoint_.requests_served();
      const v1::VolumeReport latest = TRY(report());
      if (!send(latest)) return {};

      const bool awaits_source = !latest.dependencies().trouble().empty();
      const Duration interval = awaits_source ? kSourceCheckInterval : kHeartbeatInterval;
      while (!changes_.wait(seen, stop, monotonic_now() + interval) && !awaits_source &&
             endpoint_.requests_served() == requests) {
        if (stop.stop_requested() || !send(heartbeat)) return {};
      }
      if (!sleep_until(monotonic_now() + kCoalescingDelay, stop)) return {};
    }
  }

 private:
  ChangeSignal& changes_;
  const VolumeEndpoint& endpoint_;
  const std::function<Result<v1::VolumeReport>()> make_;
  std::atomic<std::uint64_t> sequence_ = 0;
};

}  // namespace

void add_report_calls(RpcService& service, ChangeSignal& changes, const VolumeEndpoint& endpoint,
                      std::function<Result<v1::VolumeReport>()> make_report) {
  using google::protobuf::Empty;
  const auto reporter = std::make_shared<Reporter>(changes, endpoint, std::move(make_report));
  service.on<Empty>("Ping", [](const Empty&) {});
  service.on<Empty>("VolumeReportGet", [reporter](const Empty&) { return reporter->report(); });
  service.on_stream<Empty, v1::VolumeReport>(
      "VolumeWatch", [reporter](const Empty&, const RpcContext& call, const auto& send) {
        return reporter->follow(send, call.stop);
      });
}

}  // namespace drover
