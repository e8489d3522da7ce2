#include "tests/simulator/simulated_rpc.h"

#include <deque>

#include "engine/concurrency/change_signal.h"
#include "engine/concurrency/worker_pool.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/task.h"

namespace drover {
namespace {

RpcStatus unavailable(std::string why) { return {RpcCode::kUnavailable, std::move(why)}; }

}  // namespace

// One delivery of a request, and what comes back.
struct SimulatedRpc::Exchange {
  Exchange(RpcRequest sent, std::string from, HostPort to)
      : request{std::move(sent)}, caller_host{std::move(from)}, server{std::move(to)} {}

  void reply(std::string body) {
    if (!status) replies.push_back(std::move(body));
    changes.notify();
  }

  void finish(RpcResponse response) {
    if (response.body && response.status.code == RpcCode::kOk) reply(std::move(*response.body));
    if (!status) status = std::move(response.status);
    changes.notify();
  }

  const RpcRequest request;
  const std::string caller_host;
  const HostPort server;
  std::stop_source caller_left;  // As the server knows it.
  Event has_arrived;
  std::deque<std::string> replies;
  std::optional<RpcStatus> status;
  ChangeSignal changes;
};

class SimulatedRpc::Server final : public RpcServer {
 public:
  Server(SimulatedRpc& rpc, const ProcessIdentity& process, HostPort address, RpcDispatcher dispatcher)
      : rpc_{rpc}, process_{process}, address_{std::move(address)}, dispatcher_{std::move(dispatcher)} {
    CHECK(rpc_.servers_.emplace(address_.text(), this).second);
  }

  ~Server() override {
    rpc_.servers_.erase(address_.text());
    closing_.request_stop();
  }

  std::uint16_t port() const override { return address_.port; }
  bool is_alive() const { return !process_.is_dead(); }

  void accept(const std::shared_ptr<Exchange>& exchange) {
    calls_.post([this, exchange] { serve(exchange); });
  }

 private:
  void serve(const std::shared_ptr<Exchange>& exchange) {
    const auto answer = [&fabric = rpc_.fabric_, exchange](RpcResponse response) {
      spawn_detached(TaskKind::kShort, [&fabric, exchange, response = std::move(response)] {
        fabric.travel(exchange->server.host, exchange->caller_host);
        exchange->finish(response);
      });
    };
    const std::stop_callback on_death{process_.death.get_token(),
                                      [&answer] { answer({unavailable("the connection was reset")}); }};
    const NestedStop stop{exchange->caller_left.get_token(), closing_.get_token()};
    const auto stream = [&](std::string body) {
      if (!is_alive() || !rpc_.fabric_.travel(process_.host, exchange->caller_host, stop.token()))
        return false;
      exchange->reply(std::move(body));
      return true;
    };
    RpcResponse response = dispatcher_(exchange->request, stream, stop.token());
    if (is_alive()) answer(std::move(response));
  }

  SimulatedRpc& rpc_;
  const ProcessIdentity& process_;
  const HostPort address_;
  const RpcDispatcher dispatcher_;
  std::stop_source closing_;
  WorkerPool calls_{SIZE_MAX};
};

void SimulatedRpc::send(const std::shared_ptr<Exchange>& exchange, Duration delay) {
  spawn_detached(TaskKind::kShort, [this, exchange, delay] {
    sleep_for(delay);
    fabric_.travel(exchange->caller_host, exchange->server.host);
    exchange->has_arrived.set();
    const auto server = servers_.find(exchange->server.text());
    if (server != servers_.end() && server->second->is_alive()) return server->second->accept(exchange);
    fabric_.travel(exchange->server.host, exchange->caller_host);
    exchange->finish({unavailable("the connection was refused")});
  });
}

class SimulatedRpc::Channel final : public RpcChannel {
 public:
  Channel(SimulatedRpc& rpc, const ProcessIdentity& process, HostPort server)
      : rpc_{rpc}, process_{process}, server_{std::move(server)} {}

  RpcStatus call(const RpcRequest& request, const std::function<void(std::string_view)>& on_reply,
                 const std::stop_token& stop) override {
    if (process_.is_dead()) return unavailable("the caller is dead");
    if (stop.stop_requested()) return {RpcCode::kCancelled, "cancelled"};
    Fabric& fabric = rpc_.fabric_;
    const auto exchange = std::make_shared<Exchange>(request, process_.host, server_);
    const bool is_lost = fabric.strikes(25);
    const bool is_late = fabric.strikes(25);
    if (!is_lost) rpc_.send(exchange, is_late ? fabric.fault_time() : Duration{});
    if (fabric.strikes(8)) {
      const auto repeated = std::make_shared<Exchange>(request, process_.host, server_);
      rpc_.send(repeated, fabric.fault_time());
      cancel_after_arrival(repeated);
    }
    // The connection then breaks, and the caller cannot tell whether the request has been carried out.
    const bool loses_reply = is_lost || fabric.strikes(is_late ? 2 : 25);
    RpcStatus status = loses_reply ? await_break(request, stop) : await_status(*exchange, on_reply, stop);
    if (!is_lost && !exchange->status) cancel_after_arrival(exchange);
    return status;
  }

 private:
  RpcStatus await_break(const RpcRequest& request, const std::stop_token& stop) {
    sleep_for(std::min(rpc_.fabric_.fault_time(), request.timeout.value_or(Duration::max())), stop);
    return unavailable("the connection broke");
  }

  RpcStatus await_status(Exchange& exchange, const std::function<void(std::string_view)>& on_reply,
                         const std::stop_token& stop) {
    const std::optional<Duration>& timeout = exchange.request.timeout;
    const Clock::time_point deadline = timeout ? monotonic_now() + *timeout : kNever;
    const NestedStop until{stop, process_.death.get_token()};
    while (!until.token().stop_requested()) {
      const std::uint64_t seen = exchange.changes.version();
      for (; !exchange.replies.empty(); exchange.replies.pop_front()) on_reply(exchange.replies.front());
      if (exchange.status) return *exchange.status;
      if (monotonic_now() >= deadline) return {RpcCode::kDeadlineExceeded, "Deadline Exceeded"};
      exchange.changes.wait(seen, until.token(), deadline);
    }
    return {RpcCode::kCancelled, "cancelled"};
  }

  void cancel_after_arrival(const std::shared_ptr<Exchange>& exchange) {
    spawn_detached(TaskKind::kShort, [&fabric = rpc_.fabric_, exchange] {
      exchange->has_arrived.wait();
      fabric.travel(exchange->caller_host, exchange->server.host);
      exchange->caller_left.request_stop();
    });
  }

  SimulatedRpc& rpc_;
  const ProcessIdentity& process_;
  const HostPort server_;
};

class SimulatedRpc::ProcessTransport final : public RpcTransport {
 public:
  ProcessTransport(SimulatedRpc& rpc, const ProcessIdentity& process) : rpc_{rpc}, process_{process} {}

  std::unique_ptr<RpcChannel> connect(const ControlAddress& address, KeepAlive /*keep_alive*/) override {
    return std::make_unique<Channel>(rpc_, process_, std::get<HostPort>(address));
  }

  Result<std::unique_ptr<RpcServer>> serve(const ControlAddress& address, RpcDispatcher dispatcher) override {
    return std::make_unique<Server>(rpc_, process_, std::get<HostPort>(address), std::move(dispatcher));
  }

 private:
  SimulatedRpc& rpc_;
  const ProcessIdentity& process_;
};

std::unique_ptr<RpcTransport> SimulatedRpc::transport_of(const ProcessIdentity& process) {
  return std::make_unique<ProcessTransport>(*this, process);
}

}  // namespace drover
