#include "manager/frontend/front_end_daemon.h"

#include <sys/stat.h>

#include <filesystem>
#include <fstream>

#include "engine/frontend/front_end.h"
#include "engine/process/io_path_process.h"
#include "engine/process/ready_file.h"
#include "engine/runtime/fiber_pool.h"
#include "manager/frontend/front_end_tickets.h"
#include "manager/frontend/helper_folder.h"
#include "manager/messages/words.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// For the last flush after a stop, and for a device's filesystem to be synced.
constexpr Duration kStopGrace = std::chrono::seconds{10};
constexpr Duration kFirstClientTimeout = std::chrono::seconds{60};

Result<Duration> poll_limit() {
  constexpr std::uint64_t kMaxMicroseconds = 10'000;
  const char* text = std::getenv("DROVER_POLL_MICROSECONDS");
  const std::optional<std::uint64_t> limit = text == nullptr || *text == '\0' ? 500 : parse_unsigned(text);
  if (limit && *limit <= kMaxMicroseconds) return Duration{std::chrono::microseconds{*limit}};
  return fail(ErrorCode::kInvalid, "DROVER_POLL_MICROSECONDS must be a number from 0 to {}",
              kMaxMicroseconds);
}

Result<Listener> prepare_process(const std::string& volume, const std::string& socket) {
  set_log_subject_of_process({volume, "front-end"});
  become_io_flusher();
  lock_memory();
  use_fiber_pool();
  poll_before_sleeping(TRY(poll_limit()));
  ::umask(S_IRWXG | S_IRWXO);
  return Listener::on_unix_path(socket);
}

// Disconnects the clients, and flushes what they have written.
Result<void> stop_serving(FrontEnd& front_end, std::unique_ptr<ConnectionServer> server) {
  const Task limit{[&front_end](const std::stop_token& ended) {
    if (sleep_until(monotonic_now() + kStopGrace, ended)) front_end.give_up();
  }};
  server.reset();
  if (!front_end.has_lost_writes()) return {};
  return fail(ErrorCode::kIo, "a client's last writes could not be flushed, and may be lost");
}

Result<void> serve_under_lease(const ManagerClient& manager, const ConnectOptions& options,
                               const TicketRef& held, const v1::AttachRequest& request, Listener listener,
                               const std::function<Result<void>(const std::stop_token&)>& await_ready) {
  FrontEnd front_end{{.volume = held.volume,
                      .client = held.ticket,
                      .locate = locator_for(manager, held, true),
                      .is_read_only = options.is_read_only,
                      .failover_timeout = options.failover_timeout}};
  const NestedStop ended{manager.stop()};
  const Async renewal{[&] {
    Result<void> renewed = keep_renewing(manager.until(ended.token()), held, request);
    if (!renewed) front_end.give_up();
    ended.source().request_stop();
    return renewed;
  }};
  Result<void> served = await_ready(ended.token());
  if (served) {
    auto server = start_nbd_server(std::move(listener), front_end.as_export());
    wait_for_stop(ended.token());
    served = stop_serving(front_end, std::move(server));
  }
  ended.source().request_stop();
  TRY(renewal.get());
  return served;
}

void store_size(const HelperFolder& folder, std::uint64_t size) {
  const std::string draft = folder.size() + ".new";
  std::ofstream{draft} << size << '\n';
  std::error_code ignored;
  std::filesystem::rename(draft, folder.size(), ignored);
}

}  // namespace

Result<void> run_connect(const ManagerClient& manager, const ConnectOptions& options,
                         const VolumeObserver& on_waiting,
                         const std::function<void(const v1::Volume&)>& on_ready) {
  Listener listener = TRY(prepare_process(options.volume, options.socket));
  v1::AttachRequest request;
  request.set_type(word::kConnect);
  request.set_ticket(random_name(fmt::format("{}-{}", word::kConnect, host_name())));
  request.set_node(options.node);
  request.set_read_only(options.is_read_only);
  const v1::Volume volume = TRY(take_ticket(manager, options.volume, request));
  const TicketRef held{volume.name(), volume.id(), request.ticket()};
  Result<void> served = serve_under_lease(
      manager, options, held, request, std::move(listener), [&](const std::stop_token& stop) -> Result<void> {
        on_ready(TRY(VolumeWaits{manager.until(stop), volume, on_waiting}.attached(held.ticket)));
        return {};
      });
  // Otherwise it lapses.
  std::ignore = release_ticket(manager.until({}).with_retry_timeout({}), held.volume, held.ticket);
  return served;
}

Result<void> run_device_front_end(const ManagerClient& manager, const DeviceFrontEndOptions& options) {
  const HelperFolder folder{options.folder};
  Listener listener = TRY(prepare_process(options.held.volume, folder.socket()));
  FrontEnd front_end{{.volume = options.held.volume,
                      .client = options.held.ticket,
                      .locate = locator_for(manager, options.held, false),
                      .is_read_only = options.is_read_only,
                      .waits_for_space = true,
                      .failover_timeout = options.failover_timeout,
                      .on_size = std::bind_front(store_size, folder)}};
  auto server = start_nbd_server(std::move(listener), front_end.as_export());
  TRY(ReadyFile{folder.ready()}.create());
  const auto await = [&front_end](auto condition, const std::stop_token& stop, Clock::time_point deadline) {
    for (std::uint64_t seen = front_end.changes.version(); !(front_end.*condition)();
         seen = front_end.changes.version()) {
      if (!front_end.changes.wait(seen, stop, deadline)) return false;
    }
    return true;
  };
  if (await(&FrontEnd::has_been_used, manager.stop(), monotonic_now() + kFirstClientTimeout) &&
      !await(&FrontEnd::is_spent, manager.stop(), kNever))
    await(&FrontEnd::is_spent, {}, monotonic_now() + kStopGrace);
  std::error_code ignored;
  if (front_end.is_spent() || !front_end.has_been_used()) std::filesystem::remove(folder.ready(), ignored);
  return stop_serving(front_end, std::move(server));
}

}  // namespace drover
