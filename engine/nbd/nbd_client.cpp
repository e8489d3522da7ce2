#include "engine/nbd/nbd_client.h"

#include <fcntl.h>
#include <libnbd.h>
#include <poll.h>
#include <sys/eventfd.h>

#include <array>
#include <atomic>
#include <mutex>
#include <thread>

#include "engine/nbd/tunnel.h"
#include "engine/nbd/wire.h"
#include "sparse/base/fd.h"
#include "sparse/base/log.h"
#include "sparse/net/socket.h"

namespace drover {
namespace {

constexpr int kTimeoutCheckMilliseconds = 250;
constexpr Duration kPingInterval = std::chrono::milliseconds{500};
// A flush may have gigabytes to write, so a single request gets between this many timeouts and twice that.
constexpr int kTimeoutsPerPeriod = 12;

using Handle = std::unique_ptr<nbd_handle, void (*)(nbd_handle*)>;

bool is_quick(const BlockRequest& request) {
  return request.operation == BlockOperation::kRead ||
         (request.operation == BlockOperation::kWrite && !request.durable);
}

Error last_nbd_error() {
  const char* message = nbd_get_error();
  return Error{ErrorCode::kUnavailable, message != nullptr ? message : "the NBD connection failed"};
}

Result<Handle> shake_hands(const Socket& socket, const std::string& export_name, Duration timeout) {
  Handle handle{nbd_create(), nbd_close};
  // Read buffers are ours, and reach nobody unless the read succeeds. The export may grow after the
  // handshake.
  if (!handle ||
      nbd_set_strict_mode(handle.get(), nbd_get_strict_mode(handle.get()) & ~LIBNBD_STRICT_BOUNDS) != 0 ||
      nbd_set_export_name(handle.get(), export_name.c_str()) != 0 ||
      nbd_add_meta_context(handle.get(), LIBNBD_CONTEXT_BASE_ALLOCATION) != 0 ||
      nbd_set_pread_initialize(handle.get(), false) != 0 ||
      nbd_aio_connect_socket(handle.get(), ::fcntl(socket.descriptor(), F_DUPFD_CLOEXEC, 0)) != 0) {
    return last_nbd_error();
  }
  const Clock::time_point deadline = Clock::now() + timeout;
  while (nbd_aio_is_connecting(handle.get()) == 1) {
    if (nbd_poll(handle.get(), kTimeoutCheckMilliseconds) < 0) return last_nbd_error();
    if (Clock::now() > deadline) return fail(ErrorCode::kUnavailable, "timed out in the NBD handshake");
  }
  if (nbd_aio_is_ready(handle.get()) != 1) return last_nbd_error();
  return handle;
}

// Any thread issues commands. One thread reads the replies and runs the completions, outside libnbd's lock,
// so that a completion may submit again.
class LibnbdClient final : public NbdClient {
 public:
  LibnbdClient(Socket socket, Handle handle, Duration timeout)
      : socket_{std::move(socket)},
        timeout_{timeout},
        size_{static_cast<std::uint64_t>(nbd_get_size(handle.get()))},
        handle_{std::move(handle)},
        driver_{[this](const std::stop_token& stop) { drive(stop); }} {}

  ~LibnbdClient() override {
    driver_.request_stop();
    wake_driver();
    driver_.join();
    handle_.reset();
    run_completions();
  }

  std::uint64_t size() const override { return size_; }
  std::stop_token lost() const override { return lost_.get_token(); }

  void disconnect() override {
    lost_.request_stop();
    socket_.interrupt();
  }

  void submit(const BlockRequest& request, Completion done) override {
    const std::size_t period = period_;
    ++outstanding_[period];
    if (is_quick(request)) ++quick_outstanding_;
    // libnbd calls `free` exactly once, whether or not it accepts the command.
    const nbd_completion_callback callback{.callback = on_reply,
                                           .user_data = new Command{this, request, std::move(done), period},
                                           .free = on_retired};
    issue(request, callback);
    if ((nbd_aio_get_direction(handle_.get()) & LIBNBD_AIO_DIRECTION_WRITE) != 0) wake_driver();
  }

 private:
  struct Command {
    LibnbdClient* client;
    BlockRequest request;
    Completion done;
    std::size_t period;
    int error = ENOTCONN;
  };

  void issue(const BlockRequest& request, nbd_completion_callback callback) {
    nbd_handle* handle = handle_.get();
    const auto [offset, length] = std::pair{request.range.begin, request.range.length()};
    const std::uint32_t flags =
        (request.durable ? LIBNBD_CMD_FLAG_FUA : 0) | (request.keep_allocated ? LIBNBD_CMD_FLAG_NO_HOLE : 0);
    switch (request.operation) {
      case BlockOperation::kRead:
        nbd_aio_pread(handle, request.data.data(), length, offset, callback, 0);
        break;
      case BlockOperation::kWrite:
        nbd_aio_pwrite(handle, request.data.data(), length, offset, callback, flags);
        break;
      case BlockOperation::kWriteZeros:
        nbd_aio_zero(handle, length, offset, callback, flags);
        break;
      case BlockOperation::kFlush:
        nbd_aio_flush(handle, callback, 0);
        break;
      case BlockOperation::kPing:
        nbd_aio_cache(handle, 1, 0, callback, 0);
        break;
      case BlockOperation::kLayout:
        nbd_aio_block_status(handle, length, offset,
                             {.callback = on_extents, .user_data = callback.user_data}, callback, 0);
        break;
    }
  }

  // NOLINTBEGIN(readability-non-const-parameter): libnbd fixes these signatures.
  static int on_extents(void* user_data, const char* /*context*/, std::uint64_t offset,
                        std::uint32_t* entries, std::size_t count, int* /*error*/) {
    const BlockRequest& request = static_cast<Command*>(user_data)->request;
    for (std::size_t index = 0; index + 1 < count; offset += entries[index], index += 2) {
      const bool is_zero = (entries[index + 1] & LIBNBD_STATE_ZERO) != 0;
      append_interval(*request.layout, {Range::at(offset, entries[index]).clipped_to(request.range),
                                        is_zero ? IntervalKind::kHole : IntervalKind::kData});
    }
    return 0;
  }

  static int on_reply(void* user_data, int* error) {
    static_cast<Command*>(user_data)->error = *error;
    return 1;  // Retires the command.
  }
  // NOLINTEND(readability-non-const-parameter)

  static void on_retired(void* user_data) {
    std::unique_ptr<Command> command{static_cast<Command*>(user_data)};
    LibnbdClient& client = *command->client;
    const std::scoped_lock lock{client.retired_mutex_};
    client.retired_.push_back(std::move(command));
    if (driving != &client) client.wake_driver();
  }

  void wake_driver() const { ::eventfd_write(wake_.get(), 1); }

  void drive(const std::stop_token& stop) {
    driving = this;
    while (!stop.stop_requested()) {
      const unsigned direction = nbd_aio_get_direction(handle_.get());
      const auto events =
          static_cast<short>(POLLIN | ((direction & LIBNBD_AIO_DIRECTION_WRITE) != 0 ? POLLOUT : 0));
      std::array<pollfd, 2> watched{
          {{wake_.get(), POLLIN}, {connected_ ? socket_.descriptor() : -1, events}}};
      ::poll(watched.data(), watched.size(), connected_ ? kTimeoutCheckMilliseconds : -1);
      if (eventfd_t ignored = 0; watched[0].revents != 0) ::eventfd_read(wake_.get(), &ignored);
      if ((watched[1].revents & (POLLIN | POLLHUP | POLLERR)) != 0) {
        nbd_aio_notify_read(handle_.get());
      } else if (watched[1].revents != 0) {
        nbd_aio_notify_write(handle_.get());
      }
      if (nbd_aio_is_dead(handle_.get()) == 1 || nbd_aio_is_closed(handle_.get()) == 1) {
        connected_ = false;
        lost_.request_stop();
      }
      run_completions();
      if (connected_) watch_the_server();
    }
  }

  void watch_the_server() {
    const Clock::time_point now = Clock::now();
    // The time that this process was stopped for is not the server's silence.
    if (now - std::exchange(last_watched_, now) > timeout_ / 2) last_work_ = last_progress_ = now;
    if (quick_outstanding_ == 0) last_work_ = now;
    if (!pinging_ && now - last_progress_ >= kPingInterval) {
      pinging_ = true;
      submit({BlockOperation::kPing}, [this](const Result<void>& outcome) {
        pinging_ = false;
        if (!outcome) disconnect();
      });
    }
    // A process whose disk hangs still answers pings.
    bool overdue = (pinging_ && now - last_progress_ >= timeout_) || now - last_work_ >= 2 * timeout_;
    if (now - period_began_ >= kTimeoutsPerPeriod * timeout_) {
      period_began_ = now;
      overdue |= outstanding_[1 - period_] > 0;
      period_ = 1 - period_;
    }
    if (!overdue || lost_.stop_requested()) return;
    log_warning("timed out: a replica did not answer for {:g} s or more", to_seconds(timeout_));
    disconnect();
  }

  void run_completions() {
    std::unique_lock lock{retired_mutex_};
    const std::vector<std::unique_ptr<Command>> retired = std::exchange(retired_, {});
    lock.unlock();
    if (!retired.empty()) last_progress_ = Clock::now();
    for (const auto& command : retired) {
      --outstanding_[command->period];
      if (is_quick(command->request)) --quick_outstanding_;
      if (command->request.operation != BlockOperation::kPing) last_work_ = last_progress_;
      command->done(outcome_of(command->error));
    }
  }

  static Result<void> outcome_of(int error) {
    if (error == 0) return {};
    if (error == ENOTCONN) return fail(ErrorCode::kUnavailable, "the connection to the replica is lost");
    if (std::cmp_equal(error, nbd::error::kUnfetched))
      return fail(ErrorCode::kNotFound, "the data has not come from the source");
    return error_from_errno(error);
  }

  static inline thread_local const LibnbdClient* driving = nullptr;

  Socket socket_;  // libnbd has a duplicate, which it closes when it pleases.
  const Duration timeout_;
  const std::uint64_t size_;
  const Fd wake_{::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  std::stop_source lost_;
  // Requests are counted by the period, even or odd, in which they began.
  std::atomic<std::size_t> period_ = 0;
  std::array<std::atomic<std::size_t>, 2> outstanding_{};
  std::atomic<std::size_t> quick_outstanding_ = 0;

  // The driver's own.
  bool connected_ = true;
  bool pinging_ = false;
  Clock::time_point last_progress_ = Clock::now();
  Clock::time_point last_work_ = Clock::now();
  Clock::time_point last_watched_ = Clock::now();
  Clock::time_point period_began_ = Clock::now();
  std::mutex retired_mutex_;
  std::vector<std::unique_ptr<Command>> retired_;
  Handle handle_;
  std::jthread driver_;
};

}  // namespace

Result<std::unique_ptr<NbdClient>> NbdClient::connect(const HostPort& address, const std::string& export_name,
                                                      Duration timeout) {
  Socket socket = TRY(connect_to_nbd_server(address, timeout));
  Handle handle = TRY(shake_hands(socket, export_name, timeout));
  return std::make_unique<LibnbdClient>(std::move(socket), std::move(handle), timeout);
}

}  // namespace drover
