#include "manager/client/manager_client.h"

#include <cstdlib>

#include "manager/messages/problem.h"
#include "sparse/base/range.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kConnectTimeout = std::chrono::seconds{3};
constexpr Duration kRetryPause = std::chrono::milliseconds{100};
constexpr std::size_t kMaxReplyBytes = 256 * kMiB;
constexpr std::uint16_t kDefaultPort = 9500;

Result<HttpResponse> converse(Socket& socket, const HttpRequest& request, const std::string& body,
                              Duration timeout, const std::stop_token& stop) {
  const std::stop_callback hang_up{stop, [&socket] { socket.interrupt(); }};
  socket.set_read_timeout(timeout);
  socket.set_write_timeout(timeout);
  HttpConnection connection{socket};
  const Bytes content = bytes_of(body);
  TRY(connection.write_request(request, {&content, 1}));
  Result<HttpResponse> response = connection.read_response(kMaxReplyBytes);
  return response ? response : Error{ErrorCode::kUnavailable, response.error().message()};
}

Result<HostPort> parse_manager_url(std::string_view url) {
  if (!has_tls() && to_lower(url).starts_with("https://"))
    return fail(ErrorCode::kInvalid, "https needs --tls-dir");
  // With --tls-dir it speaks TLS, whatever the scheme.
  for (const std::string_view scheme : {"http://", "https://"}) {
    if (to_lower(url).starts_with(scheme)) url.remove_prefix(scheme.size());
  }
  if (url.find("://") != std::string_view::npos)
    return fail(ErrorCode::kInvalid, "{} is not an http URL", quote(url));
  if (url.ends_with('/')) url.remove_suffix(1);
  return url.find(':') == std::string_view::npos ? make_host_port(url, kDefaultPort) : parse_host_port(url);
}

}  // namespace

Result<HostPort> endpoint_address(const v1::Volume& volume) {
  return parse_host_port(volume.endpoint().substr(0, volume.endpoint().rfind('/')));
}

Result<std::vector<HostPort>> find_managers(std::string_view flag) {
  const char* variable = std::getenv("DROVER_MANAGER");
  std::string_view text = flag.empty() && variable != nullptr ? trim(variable) : flag;
  if (text.empty()) text = "127.0.0.1";
  std::vector<HostPort> managers;
  for (std::size_t comma = 0; comma != std::string_view::npos; text.remove_prefix(comma + 1)) {
    comma = text.find(',');
    managers.push_back(TRY(parse_manager_url(trim(text.substr(0, comma))).while_doing("the manager's URL")));
  }
  return managers;
}

ManagerClient ManagerClient::with_retry_timeout(Duration timeout) const {
  ManagerClient client = *this;
  client.retry_timeout_ = timeout;
  return client;
}

ManagerClient ManagerClient::until(std::stop_token stop) const {
  ManagerClient client = *this;
  client.stop_ = std::move(stop);
  return client;
}

std::vector<ManagerClient> ManagerClient::each_manager(Duration reply_timeout) const {
  std::vector<ManagerClient> clients;
  for (const HostPort& manager : managers_) {
    ManagerClient& client = clients.emplace_back(std::vector{manager}, stop_);
    client.retry_timeout_ = {};
    client.reply_timeout_ = reply_timeout;
  }
  return clients;
}

std::string ManagerClient::addresses() const {
  std::string text;
  for (const HostPort& manager : managers_) text += (text.empty() ? "" : ",") + manager.text();
  return text;
}

Result<void> ManagerClient::remove(const std::string& path, HttpFields query) const {
  TRY(call<v1::Nothing>({"DELETE", path, std::move(query)}, nullptr));
  return {};
}

Result<void> ManagerClient::exchange(HttpRequest request, const Message* body, Message& reply) const {
  const std::string text = body == nullptr ? "" : to_json(*body);
  // A second revert would undo the writes made since the first. Every other request is safe to repeat.
  const bool may_repeat = request.method != "POST" || !request.path.ends_with("/revert");
  request.headers.set("content-type", "application/json");
  if (const char* token = std::getenv("DROVER_TOKEN"); token != nullptr && !trim(token).empty())
    request.headers.set("authorization", fmt::format("Bearer {}", trim(token)));
  const Clock::time_point deadline = Clock::now() + retry_timeout_;
  const std::size_t first = *last_to_answer_;
  for (std::size_t tries = 1;; ++tries) {
    const std::size_t index = (first + tries - 1) % managers_.size();
    const HostPort& manager = managers_[index];
    request.headers.set("host", manager.text());
    if (!has_tls() && !request.headers.text("authorization").empty() && !TRY(is_loopback(manager)))
      return fail(ErrorCode::kInvalid, "DROVER_TOKEN is not sent to {} in the clear; pass --tls-dir",
                  manager.text());
    Result<Socket> socket = Socket::connect(manager, kConnectTimeout, stop_);
    if (const Result<void> secured = socket ? socket->secure(Party::kClient, stop_) : Result<void>{};
        !secured)
      socket = secured.error();
    const Result<HttpResponse> response =
        socket ? converse(*socket, request, text, reply_timeout_, stop_) : socket.error();
    if (stop_.stop_requested()) return cancelled();
    if (response && response->status < 500) *last_to_answer_ = index;
    if (response && response->status / 100 == 2) {
      if (from_json(response->body, reply, UnknownFields::kIgnore)) return {};
      return fail(ErrorCode::kUnsupported, "something other than a manager answers at {}", manager.text());
    }
    const Error error = response
                            ? error_in(*response)
                            : fail(ErrorCode::kUnavailable, "cannot reach the manager at {}://{}: {}{}",
                                   has_tls() ? "https" : "http", manager.text(), response.error().message(),
                                   socket && !has_tls() ? "; if it speaks TLS, pass --tls-dir" : "");
    if (error.code() != ErrorCode::kUnavailable || (socket && !may_repeat)) return error;
    if (tries % managers_.size() != 0) continue;
    if (Clock::now() >= deadline) return error;
    TRY(sleep_until(Clock::now() + kRetryPause, stop_));
  }
}

}  // namespace drover
