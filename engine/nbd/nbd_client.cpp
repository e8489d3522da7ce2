#include "engine/nbd/nbd_client.h"

#include <unordered_map>

#include "engine/nbd/client_handshake.h"
#include "engine/nbd/client_wire.h"
#include "engine/nbd/outbox.h"
#include "sparse/base/log.h"
#include "sparse/base/mutex.h"
#include "sparse/base/task.h"

namespace drover {
namespace {

constexpr Duration kHeartbeatInterval = std::chrono::milliseconds{500};
// A flush may have gigabytes to write.
constexpr int kTimeoutsForAnyRequest = 18;

struct Export {
  HostPort address;
  std::string name;
};

struct Connection {
  Socket socket;
  std::uint64_t size = 0;
};

Result<Connection> open_connection(const Export& wanted, Duration timeout, const std::stop_token& stop) {
  Socket socket = TRY(Socket::connect(wanted.address, timeout, stop));
  const std::uint64_t size = TRY([&]() -> Result<std::uint64_t> {
    const std::stop_callback hang_up{stop, [&socket] { socket.interrupt(); }};
    TRY(nbd::greet_server(socket));
    const Result<ExportTraits> chosen = nbd::choose_export(socket, wanted.name);
    if (!chosen) return Error{ErrorCode::kUnavailable, chosen.error().message()};
    return chosen->claimed_size;
  }());
  return Connection{std::move(socket), size};
}

Socket without_timeouts(Socket socket) {
  socket.set_read_timeout(std::nullopt);
  socket.set_write_timeout(std::nullopt);
  return socket;
}

// It completes when its last holder lets go, since a write's data is in use until it has been sent.
struct Command {
  Command(const BlockRequest& wanted, Completion completion) : request{wanted}, done{std::move(completion)} {}
  Command(const Command&) = delete;
  Command& operator=(const Command&) = delete;
  ~Command() {
    done(is_answered ? reply.outcome(request)
                     : Error{ErrorCode::kUnavailable, "the connection to the replica is lost"});
  }

  bool is_quick() const {
    return request.operation == BlockOperation::kRead || request.operation == BlockOperation::kPing ||
           (request.operation == BlockOperation::kWrite && !request.durable);
  }

  const BlockRequest request;
  const Completion done;
  const Clock::time_point began = monotonic_now();
  nbd::Reply reply;
  bool is_answered = false;
};

struct RequestMessage final : nbd::Message {
  std::shared_ptr<Command> owner_of_data;
};

// Any task issues commands. One task reads the replies, and another sends heartbeats and times out a silent
// server.
class PipeliningClient final : public NbdClient {
 public:
  // Without `served` it bounds no request, and opens no other connection.
  PipeliningClient(std::optional<Export> served, Connection connection, Duration timeout)
      : export_{std::move(served)},
        socket_{without_timeouts(std::move(connection.socket))},
        size_{connection.size},
        timeout_{timeout} {}

  ~PipeliningClient() override {
    disconnect();
    watcher_.join();
    reader_.join();
  }

  std::uint64_t size() const override { return size_; }
  std::stop_token lost() const override { return lost_.get_token(); }

  Duration silence() override {
    const Silence now = silence_since({});
    return std::min(now.of_life, now.oldest_request);
  }

  void disconnect() override {
    lost_.request_stop();
    socket_.interrupt();
  }

  void submit(const BlockRequest& request, Completion done) override {
    const std::uint64_t cookie = ++cookies_;
    const Result<nbd::MessageHeader> header = nbd::encode_request(request, cookie);
    if (!header) return done(IoOutcome::rejected(header.error()));
    auto command = std::make_shared<Command>(request, std::move(done));
    auto message = std::make_unique<RequestMessage>();
    message->header = *header;
    if (request.operation == BlockOperation::kWrite) {
      message->data = request.data;
      message->owner_of_data = command;
    }
    // Once it is listed, the command may complete, and then this client may go.
    const std::shared_ptr<nbd::Outbox> outbox = outbox_;
    {
      const MutexLock lock{mutex_};
      if (lost_.stop_requested()) return;
      pending_.emplace(cookie, std::move(command));
    }
    outbox->post(std::move(message));
  }

 private:
  void read_replies() {
    const Plug plug;
    nbd::BufferedInput input{socket_};
    Result<void> going;
    while (going) going = read_reply(input);
    if (going.error().code() != ErrorCode::kUnavailable) log_if_failed(going);
    disconnect();
    Plug::pull();
    outbox_->close();
    MutexLock lock{mutex_};
    const auto failing = std::exchange(pending_, {});
    lock.unlock();
  }

  Result<void> read_reply(nbd::BufferedInput& input) {
    const nbd::ReplyHeader header = TRY(nbd::read_reply_header(input));
    MutexLock lock{mutex_};
    const auto found = pending_.find(header.cookie);
    if (found == pending_.end()) return fail(ErrorCode::kCorrupt, "the NBD server answers what nobody asked");
    const std::shared_ptr<Command> command = found->second;
    lock.unlock();
    TRY(command->reply.read_body(input, header, command->request));
    if (!header.is_last) return {};
    command->is_answered = true;
    const MutexLock retiring{mutex_};
    pending_.erase(header.cookie);
    last_sign_of_life_ = monotonic_now();
    if (command->request.operation != BlockOperation::kPing) last_work_ = last_sign_of_life_;
    return {};
  }

  struct Silence {
    Duration of_life{};
    Duration of_work{};  // While there was quick work to do.
    Duration oldest_request{};
  };

  Silence silence_since(Clock::time_point awake) {
    const MutexLock lock{mutex_};
    const Clock::time_point now = monotonic_now();
    Silence silence{.of_life = now - std::max(awake, last_sign_of_life_)};
    for (const auto& [cookie, command] : pending_) {
      const Duration age = now - std::max(awake, command->began);
      silence.oldest_request = std::max(silence.oldest_request, age);
      if (command->is_quick()) silence.of_work = std::max(silence.of_work, std::min(age, now - last_work_));
    }
    return silence;
  }

  bool is_idle() {
    const MutexLock lock{mutex_};
    return pending_.empty() && monotonic_now() - last_work_ >= timeout_;
  }

  void watch() {
    Clock::time_point awake = monotonic_now();
    Duration interval = kHeartbeatInterval;
    for (Clock::time_point last_look = awake; sleep_until(monotonic_now() + interval, lost());) {
      // The time that this process was stopped for is not the server's silence.
      if (monotonic_now() - last_look > interval + timeout_ * 3 / 4) awake = monotonic_now();
      last_look = monotonic_now();
      // Nor is the time in which it was asked nothing.
      if (interval > kHeartbeatInterval && !is_pinging_)
        awake = last_look - silence_since(awake).oldest_request;
      // The pings of idle volumes would be most of a node's load.
      interval = is_idle() ? std::max(kHeartbeatInterval, timeout_ / 2) : kHeartbeatInterval;
      const Silence silence = silence_since(awake);
      // A process whose disk hangs still shows that it lives.
      const bool is_overdue =
          silence.of_work >= 2 * timeout_ || silence.oldest_request >= kTimeoutsForAnyRequest * timeout_;
      if ((is_pinging_ && silence.of_life >= timeout_) || (export_ && is_overdue)) {
        log_warning("timed out: {} did not answer for {:g} s or more",
                    export_ ? "a replica" : "the controller", to_seconds(timeout_));
        return disconnect();
      }
      if (export_ && is_pinging_ && silence.of_life >= timeout_ / 2) {
        ask_on_another_connection(*export_);
        last_look = monotonic_now();
      }
      const bool is_due = interval > kHeartbeatInterval || silence.of_life >= kHeartbeatInterval / 2;
      if (is_due && !is_pinging_.exchange(true)) ping();
    }
  }

  void ping() {
    submit({BlockOperation::kPing}, [this](const IoOutcome& outcome) {
      is_pinging_ = false;
      if (!outcome) disconnect();
    });
  }

  // The thread that would answer the ping may be inside a write that the kernel holds up.
  void ask_on_another_connection(const Export& served) {
    if (!open_connection(served, timeout_ / 2, lost())) return;
    const MutexLock lock{mutex_};
    last_sign_of_life_ = monotonic_now();
  }

  const std::optional<Export> export_;
  Socket socket_;
  const std::uint64_t size_;
  const Duration timeout_;
  const std::shared_ptr<nbd::Outbox> outbox_ = std::make_shared<nbd::Outbox>(socket_);
  std::stop_source lost_;
  std::atomic<std::uint64_t> cookies_ = 0;
  std::atomic<bool> is_pinging_ = false;

  Mutex mutex_;  // No command may complete under it.
  std::unordered_map<std::uint64_t, std::shared_ptr<Command>> pending_ GUARDED_BY(mutex_);
  Clock::time_point last_sign_of_life_ GUARDED_BY(mutex_) = monotonic_now();
  Clock::time_point last_work_ GUARDED_BY(mutex_) = monotonic_now();

  Task reader_{[this] { read_replies(); }, TaskKind::kShort};
  Task watcher_{[this] { watch(); }, TaskKind::kShort};
};

}  // namespace

std::unique_ptr<NbdClient> NbdClient::adopt(Socket socket, std::uint64_t size, Duration timeout) {
  return std::make_unique<PipeliningClient>(std::nullopt, Connection{std::move(socket), size}, timeout);
}

Result<std::unique_ptr<NbdClient>> NbdClient::connect(const HostPort& address, const std::string& export_name,
                                                      Duration timeout) {
  // Once, since a lookup has no deadline.
  const Export wanted{TRY(resolve(address)), export_name};
  return std::make_unique<PipeliningClient>(wanted, TRY(open_connection(wanted, timeout, {})), timeout);
}

}  // namespace drover
