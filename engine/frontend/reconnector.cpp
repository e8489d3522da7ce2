#include "engine/frontend/reconnector.h"

#include "engine/device/export_names.h"
#include "engine/nbd/client_handshake.h"
#include "sparse/base/backoff.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

constexpr BackoffPolicy kReconnectBackoff{std::chrono::milliseconds{2}, std::chrono::milliseconds{250}, 1.5};
constexpr Duration kSilenceCheckInterval = std::chrono::milliseconds{500};
// Longer than the interval between pings.
constexpr Duration kSuspiciousSilence = std::chrono::seconds{1};

// Asks the locator in a task of its own, and requests a stop on `found` once that has answered.
class ControllerSearch {
 public:
  ControllerSearch(const ControllerLocator& locate, const ControllerLocation& known, std::stop_source found)
      : locate_{locate}, known_{known}, found_{std::move(found)} {}

  void begin() {
    if (task_) return;
    task_ = Task{[this](const std::stop_token& stop) {
      Result<ControllerLocation> next = locate_(known_, stop);
      if (stop.stop_requested()) return;
      result_ = std::move(next);
      found_.request_stop();
    }};
  }

  void end() { task_ = {}; }

  Result<ControllerLocation> take_result() {
    end();
    return std::move(result_);
  }

 private:
  const ControllerLocator& locate_;
  const ControllerLocation& known_;
  std::stop_source found_;
  Result<ControllerLocation> result_ = cancelled();
  Task task_;
};

// Returns once the session is lost, or on `stop`.
void watch_session(NbdClient& session, ControllerSearch& search, const std::stop_token& stop) {
  const NestedStop ended{stop, session.lost()};
  do {
    session.silence() >= kSuspiciousSilence ? search.begin() : search.end();
  } while (sleep_until(monotonic_now() + kSilenceCheckInterval, ended.token()));
}

}  // namespace

void Reconnector::run(const std::stop_token& stop) {
  Result<ControllerLocation> location = options_.locate({}, stop);
  while (location) location = stay_with(*location, stop);
  if (!stop.stop_requested()) log_warning("{}; all requests fail from now on", location.error().message());
  device_.give_up(location.error());
}

Result<ControllerLocation> Reconnector::stay_with(const ControllerLocation& location,
                                                  const std::stop_token& stop) {
  const NestedStop here{stop};
  ControllerSearch search{options_.locate, location, here.source()};
  Backoff backoff{kReconnectBackoff};
  do {
    search.begin();
    const Result<Connection> connection = establish(location, here.token());
    if (!connection && connection.error().code() == ErrorCode::kDenied) return connection.error();
    if (!connection) {
      if (!here.token().stop_requested())
        note_obstacle(connection.error().while_doing("connect to " + location.address.text()));
      continue;
    }
    NbdClient& session = *connection->client;
    const Clock::time_point began = monotonic_now();
    device_.resume(session,
                   connection->grant.write_token.empty() ? WriteMode::kWriteThrough : WriteMode::kWriteBack);
    log_info("session {} is served at {}", request_.number, location.address.text());
    last_obstacle_.clear();
    if (options_.on_size) options_.on_size(session.size());
    watch_session(session, search, here.token());
    session.disconnect();
    device_.suspend();
    if (monotonic_now() - began > kReconnectBackoff.longest) backoff.reset();
  } while (backoff.wait(here.token()));
  return search.take_result();
}

void Reconnector::note_obstacle(const Error& obstacle) {
  device_.note_obstacle(obstacle);
  if (std::exchange(last_obstacle_, obstacle.message()) != obstacle.message())
    log_info("{}", obstacle.message());
}

Result<ExportTraits> Reconnector::shake_hands(Socket& socket, const ControllerLocation& location) {
  const std::string name = fmt::format("{}{}{}", options_.volume, kClientsInfix, options_.client);
  TRY(nbd::greet_server(socket));
  Result<ExportTraits> traits = nbd::choose_export(socket, name + "/" + request_.text());
  if (traits || traits.error().code() != ErrorCode::kNotFound || !request_.content_id.empty()) return traits;
  // A controller of the first release has no sessions, so only its successor can fence a lost connection.
  if (request_.writes && location.generation == last_sessionless_generation_)
    return fail(
        ErrorCode::kUnavailable,
        "a controller of the first release takes no second connection; run `drover volume restart --force`");
  ExportTraits plain = TRY(nbd::choose_export(socket, name));
  last_sessionless_generation_ = location.generation;
  plain.description = SessionGrant{}.text();
  return plain;
}

Result<Reconnector::Connection> Reconnector::establish(const ControllerLocation& location,
                                                       const std::stop_token& stop) {
  const Duration timeout = std::min(options_.silence_timeout, options_.failover_timeout);
  ++request_.number;
  Socket socket = TRY(Socket::connect(location.address, timeout, stop));
  const Result<ExportTraits> traits = [&] {
    const std::stop_callback hang_up{stop, [&socket] { socket.interrupt(); }};
    return shake_hands(socket, location);
  }();
  if (!traits) return Error{ErrorCode::kUnavailable, traits.error().message()};
  const SessionGrant grant = TRY(parse_session_grant(traits->description));
  if (has_replaced_content(request_, grant))
    return fail(ErrorCode::kDenied,
                "the volume has been reverted, replaced or salvaged, or another writer has taken it over");
  std::unique_ptr<NbdClient> client = NbdClient::adopt(std::move(socket), traits->claimed_size, timeout);
  request_.epoch = grant.epoch;
  if (grant.needs_replay) {
    const std::stop_callback hang_up{stop, [&client] { client->disconnect(); }};
    TRY(device_.replay_to(*client).while_doing("replay"));
  }
  request_.content_id = grant.content_id;
  request_.write_token = grant.write_token;
  is_read_only_ = options_.is_read_only || traits->is_read_only;
  return Connection{std::move(client), grant};
}

}  // namespace drover
