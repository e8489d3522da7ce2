#include "manager/rest/rest_server.h"

#include <poll.h>

#include "manager/messages/problem.h"
#include "manager/rest/openapi.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kIdleTimeout = std::chrono::seconds{30};
constexpr Duration kClosingTimeout = std::chrono::seconds{2};
// One for each CSI node.
constexpr std::size_t kMaxParkedCalls = 5000;
constexpr unsigned kOk = 200;
constexpr unsigned kCreated = 201;
constexpr unsigned kMethodNotAllowed = 405;
constexpr unsigned kTooLarge = 413;
// The page may use only its own files and the API, may make no markup from text, and may not be framed.
constexpr const char* kContentPolicy =
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

HttpFields with_safety_headers(HttpFields headers) {
  headers.set("content-security-policy", kContentPolicy);
  headers.set("x-content-type-options", "nosniff");
  headers.set("cache-control", "no-store");
  return headers;
}

std::string_view take_segment(std::string_view& path) {
  path.remove_prefix(1);
  const std::string_view segment = path.substr(0, path.find('/'));
  path.remove_prefix(segment.size());
  return segment;
}

// The values of the pattern's parameters, if `path` fits it.
std::optional<std::vector<std::string>> match(std::string_view pattern, std::string_view path) {
  std::vector<std::string> names;
  while (!pattern.empty() && !path.empty()) {
    const std::string_view wanted = take_segment(pattern);
    const std::string_view given = take_segment(path);
    if (wanted.starts_with('{') ? given.empty() : given != wanted) return std::nullopt;
    if (wanted.starts_with('{')) names.emplace_back(given);
  }
  return pattern.empty() && (path.empty() || path == "/") ? std::optional{names} : std::nullopt;
}

std::vector<Route> with_description(std::vector<Route> routes) {
  routes.push_back({"GET", "/v1/openapi.json", "describe", "This description"});
  routes.back().serve = [text = describe_as_openapi(routes)](Call& /*call*/) { return text; };
  return routes;
}

}  // namespace

RestServer::RestServer(Listener listener, std::vector<Route> routes, RequestGuard guard,
                       Gatekeeper gatekeeper)
    : routes_{with_description(std::move(routes))},
      guard_{std::move(guard)},
      gatekeeper_{std::move(gatekeeper)},
      server_{std::move(listener), std::bind_front(&RestServer::serve, this), kHttpRefusal} {}

Result<HttpResponse> RestServer::invoke(const Route& route, Call call, Exchange& exchange,
                                        const HttpRequest& request) {
  HttpConnection& connection = exchange.connection;
  for (const auto& [name, value] : request.query) {
    if (!route.is_open && std::ranges::count(route.query, name, &Route::Parameter::name) == 0)
      return fail(ErrorCode::kInvalid, "unknown query parameter {}", quote(name));
  }
  if (to_lower(request.headers.text("expect")) == "100-continue")
    TRY(connection.socket().write(bytes_of("HTTP/1.1 100 Continue\r\n\r\n")));
  call.query = request.query;
  call.stop = closing_.get_token();
  call.has_caller_left = [descriptor = connection.socket().descriptor()] {
    pollfd watched{.fd = descriptor, .events = POLLRDHUP};
    return ::poll(&watched, 1, 0) > 0;
  };
  call.send_part = [&exchange](std::string_view part) -> Result<void> {
    if (!std::exchange(exchange.is_streaming, true))
      TRY(exchange.connection.begin_chunked_response(
          kOk, with_safety_headers({{"content-type", kJsonContentType}})));
    return exchange.connection.write_chunk(part);
  };
  call.park = std::bind_front(&RestServer::park, this);
  call.body.resize(request.body_bytes);
  TRY(connection.read_body(mutable_bytes_of(call.body)));
  HttpResponse response{.body = TRY(route.serve(call))};
  if (call.created) response.status = kCreated;
  if (route.content_type != kJsonContentType) response.headers.set("content-type", route.content_type);
  return response;
}

HttpResponse RestServer::answer(Exchange& exchange, const HttpRequest& request) {
  HttpConnection& connection = exchange.connection;
  if (const Result<void> allowed = guard_.check(request.headers); !allowed)
    return problem_reply(allowed.error());
  const auto is_open = [&request](const Route& route) { return route.is_open && route.path == request.path; };
  const Role role = gatekeeper_.role_of(request, connection.socket().peer_role());
  if (std::ranges::none_of(routes_, is_open)) {
    if (auto refusal = refusal_for(request, role)) return std::move(*refusal);
    if (has_full_access(role)) connection.socket().mark_proven();
  }
  if (request.body_bytes > kMaxRequestBytes)
    return problem_reply(
        fail(ErrorCode::kInvalid, "the body is past the limit of {} bytes", kMaxRequestBytes), kTooLarge);
  std::string methods;
  for (const Route& route : routes_) {
    const auto names = match(route.path, request.path);
    if (!names) continue;
    if (route.method == request.method) {
      const Result<HttpResponse> response = invoke(route, {.names = *names, .role = role}, exchange, request);
      return response ? *response : problem_reply(response.error());
    }
    methods += (methods.empty() ? "" : ", ") + route.method;
  }
  if (methods.empty())
    return problem_reply(
        fail(ErrorCode::kNotFound, "no such path: {}; see /v1/openapi.json", quote(request.path)));
  HttpResponse refusal = problem_reply(
      fail(ErrorCode::kInvalid, "{} takes only {}", quote(request.path), methods), kMethodNotAllowed);
  refusal.headers.set("allow", methods);
  return refusal;
}

bool RestServer::park(const std::function<void()>& wait) {
  const bool has_room = ++parked_ <= kMaxParkedCalls;
  if (has_room) {
    server_.raise_limit(1);
    wait();
    server_.raise_limit(-1);
  }
  --parked_;
  return has_room;
}

void RestServer::serve(Socket& socket) {
  socket.set_read_timeout(kIdleTimeout);
  socket.set_write_timeout(kIdleTimeout);
  if (const Result<void> secured = socket.secure(Party::kOpenServer); !secured)
    return log_warning("refused a client: {}", secured.error().message());
  HttpConnection connection{socket};
  for (bool is_last = false; !is_last;) {
    const Result<HttpRequest> request = connection.read_request();
    if (!request && request.error().code() != ErrorCode::kInvalid) return;
    Exchange exchange{connection};
    HttpResponse response = request ? answer(exchange, *request) : problem_reply(request.error());
    is_last = !request || connection.has_unread_body() || request->method == "HEAD" ||
              to_lower(request->headers.text("connection")) == "close";
    if (response.headers.text("content-type").empty()) {
      response.body += '\n';
      response.headers.set("content-type", kJsonContentType);
    }
    if (exchange.is_streaming) {
      // A reply that breaks off has no last chunk, so the client knows.
      if (response.status != kOk || !connection.write_chunk(response.body) || !connection.write_chunk(""))
        return;
      continue;
    }
    response.headers = with_safety_headers(std::move(response.headers));
    if (is_last) response.headers.set("connection", "close");
    if (!connection.write_response(response)) return;
  }
  socket.close_gracefully(kClosingTimeout);
}

}  // namespace drover
