#include "tests/simulation/simulated_tcp.h"

#include <sys/socket.h>

#include <deque>

#include "engine/concurrency/change_signal.h"
#include "sparse/base/task.h"
#include "sparse/net/socket.h"
#include "sparse/net/socket_calls.h"

namespace drover {
namespace {

constexpr std::uint16_t kFirstFreePort = 40'000;
constexpr std::size_t kSegmentBytes = 128 * kKiB;

}  // namespace

// A process's end of a connection, and the fabric's end of the same socket pair.
struct Terminal {
  explicit Terminal(const ProcessIdentity& owner) : host{owner.host} {
    std::array<int, 2> pair{};
    CHECK(::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair.data()) == 0);
    of_process = Fd{pair[0]};
    of_fabric = Fd{pair[1]};
    on_death.emplace(owner.death.get_token(), [this] { hang_up(); });
  }

  void hang_up() const { ::shutdown(of_fabric.get(), SHUT_RDWR); }

  // Zero at the end of the stream.
  std::size_t receive(MutableBytes into) const {
    while (true) {
      const ssize_t count = ::recv(of_fabric.get(), into.data(), into.size(), 0);
      if (count >= 0 || errno != EAGAIN) return std::max<ssize_t>(count, 0);
      this_task().await_descriptor(of_fabric.get(), POLLIN, kNever);
    }
  }

  bool deliver(Bytes data) const {
    while (!data.empty()) {
      const ssize_t count = ::send(of_fabric.get(), data.data(), data.size(), MSG_NOSIGNAL);
      if (count < 0 && errno != EAGAIN) return false;
      count < 0 ? this_task().await_descriptor(of_fabric.get(), POLLOUT, kNever)
                : void(data = data.subspan(count));
    }
    return true;
  }

  const std::string host;
  Fd of_process;
  Fd of_fabric;
  std::optional<std::stop_callback<std::function<void()>>> on_death;
};

namespace {

void carry(Fabric& fabric, const Terminal& from, const Terminal& to) {
  const auto buffer = std::make_unique_for_overwrite<std::array<std::byte, kSegmentBytes>>();
  while (true) {
    const std::size_t count = from.receive(*buffer);
    fabric.runtime().note(count);
    fabric.travel(from.host, to.host);
    if (count == 0) return void(::shutdown(to.of_fabric.get(), SHUT_WR));
    const bool is_reset = fabric.strikes(150);
    if (to.deliver(Bytes{*buffer}.first(is_reset ? fabric.runtime().rng().below(count + 1) : count)) &&
        !is_reset)
      continue;
    from.hang_up();
    return to.hang_up();
  }
}

}  // namespace

class SimulatedTcp::Backlog final : public Acceptor {
 public:
  Backlog(SimulatedTcp& tcp, const ProcessIdentity& owner, HostPort address)
      : tcp_{tcp}, owner_{owner}, address_{std::move(address)} {
    tcp_.listening_[address_.text()] = this;
  }
  ~Backlog() override { tcp_.listening_.erase(address_.text()); }

  std::uint16_t port() const override { return address_.port; }

  Result<Fd> accept() override {
    while (!is_interrupted_ && waiting_.empty()) changes_.wait(changes_.version(), {});
    if (is_interrupted_) return network_error(EINVAL).while_doing("accept");
    Fd accepted = std::move(waiting_.front());
    waiting_.pop_front();
    return accepted;
  }

  void interrupt() override {
    is_interrupted_ = true;
    changes_.notify();
  }

  Result<Fd> connect(const ProcessIdentity& client) {
    if (is_interrupted_ || owner_.is_dead()) return network_error(ECONNREFUSED).while_doing("connect");
    const auto near = std::make_shared<Terminal>(client);
    const auto far = std::make_shared<Terminal>(owner_);
    spawn_detached(TaskKind::kShort, [&fabric = tcp_.fabric_, near, far] { carry(fabric, *near, *far); });
    spawn_detached(TaskKind::kShort, [&fabric = tcp_.fabric_, near, far] { carry(fabric, *far, *near); });
    waiting_.push_back(std::move(far->of_process));
    changes_.notify();
    return std::move(near->of_process);
  }

 private:
  SimulatedTcp& tcp_;
  const ProcessIdentity& owner_;
  const HostPort address_;
  std::deque<Fd> waiting_;
  bool is_interrupted_ = false;
  ChangeSignal changes_;
};

class SimulatedTcp::ProcessNetwork final : public Network {
 public:
  ProcessNetwork(SimulatedTcp& tcp, const ProcessIdentity& process) : tcp_{tcp}, process_{process} {}

  Result<Fd> connect(const HostPort& address, Duration timeout, const std::stop_token& stop) override {
    const Clock::time_point deadline = monotonic_now() + timeout;
    if (!tcp_.fabric_.travel(process_.host, address.host, stop, deadline) ||
        !tcp_.fabric_.travel(address.host, process_.host, stop, deadline))
      return silence_error(timeout).while_doing("connect");
    const auto backlog = tcp_.listening_.find(address.text());
    if (backlog == tcp_.listening_.end() || process_.is_dead())
      return network_error(ECONNREFUSED).while_doing("connect");
    return backlog->second->connect(process_);
  }

  Result<std::unique_ptr<Acceptor>> listen(const HostPort& address) override {
    HostPort bound{process_.host, address.port == 0 ? kFirstFreePort : address.port};
    while (address.port == 0 && tcp_.listening_.contains(bound.text())) ++bound.port;
    TRY(check_port_is_free(bound));
    return std::make_unique<Backlog>(tcp_, process_, bound);
  }

  Result<void> check_port_is_free(const HostPort& address) override {
    if (!tcp_.listening_.contains(address.text())) return {};
    return fail_errno(EADDRINUSE, "listen on {}", address.text());
  }

 private:
  SimulatedTcp& tcp_;
  const ProcessIdentity& process_;
};

std::unique_ptr<Network> SimulatedTcp::network_of(const ProcessIdentity& process) {
  return std::make_unique<ProcessNetwork>(*this, process);
}

}  // namespace drover
