#pragma once

#include <functional>
#include <stop_token>
#include <vector>

#include "manager/messages/json.h"
#include "sparse/net/http_connection.h"

namespace drover {

inline constexpr std::size_t kMaxRequestBytes = std::size_t{64} * 1024;
inline constexpr const char* kJsonContentType = "application/json";

struct Call {
  // The values of the path's {parameters}, in their order.
  std::vector<std::string> names;
  HttpFields query;
  std::string body;
  std::stop_token stop;
  // Set by a handler that has made something new.
  bool created = false;
  std::function<bool()> has_caller_left;
  Role role = Role::kNone;
  // Sends the beginning of a long JSON reply. What the handler returns is then the rest.
  std::function<Result<void>(std::string_view)> send_part;
  // Runs a long wait, during which the connection does not count against the server's limit. False, without
  // running it, if too many wait.
  std::function<bool(const std::function<void()>&)> park;
};

// One operation of the REST API. The server and the OpenAPI description are both made from these.
struct Route {
  struct Parameter {
    std::string name;
    std::string description;
  };

  std::string method;
  std::string path;  // Like /v1/volumes/{volume}.
  std::string id;
  std::string summary;
  std::vector<Parameter> query;
  bool may_create = false;
  // It needs no certificate or token.
  bool is_open = false;
  // Only JSON is in the description.
  std::string content_type = kJsonContentType;

  const google::protobuf::Descriptor* request = nullptr;  // Null if it takes no body.
  const google::protobuf::Descriptor* reply = nullptr;
  std::function<Result<std::string>(Call&)> serve;
};

// It takes a number of bytes, or text such as 10GiB.
inline bool is_size_field(const google::protobuf::FieldDescriptor& field) {
  return field.name() == "size" || field.name() == "clone_rate" || field.name() == "clone_slice" ||
         field.name() == "rate";
}

// Fills a flat message from a JSON object. An error starts with the field that is to blame. An empty body is
// an empty object.
Result<void> parse_request_body(const std::string& body, Message& request);

// Completes `route` with a handler that takes a Call&, and also a `const Request&` unless that is void.
template <class Request, class Handler>
Route served_by(Route route, Handler handler) {
  const auto invoke = [handler = std::move(handler)](Call& call) {
    if constexpr (std::is_void_v<Request>) {
      return handler(call);
    } else {
      Request request;
      const Result<void> parsed = parse_request_body(call.body, request);
      return parsed ? handler(call, request) : parsed.error();
    }
  };
  if constexpr (!std::is_void_v<Request>) route.request = Request::descriptor();
  route.reply = decltype(invoke(std::declval<Call&>()).take())::descriptor();
  route.serve = [invoke](Call& call) -> Result<std::string> { return to_json(TRY(invoke(call))); };
  return route;
}

// For a handler that writes the JSON of a `Reply` itself.
template <class Reply>
Route streamed_by(Route route, std::function<Result<std::string>(Call&)> handler) {
  route.reply = Reply::descriptor();
  route.serve = std::move(handler);
  return route;
}

}  // namespace drover
