#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "sparse/net/socket.h"

namespace drover {

inline constexpr std::size_t kMaxHttpHeaderBytes = 8192;
inline constexpr std::size_t kMaxHttpReplyBytes = std::size_t{256} * 1024;
// For a ConnectionServer.
inline constexpr const char* kHttpRefusal =
    "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n"
    R"({"error": "the server is at its limit of connections", "code": "unavailable"})";

// Headers, with names in lower case, or decoded query parameters.
class HttpFields {
 public:
  HttpFields() = default;
  HttpFields(std::initializer_list<std::pair<const std::string, std::string>> fields) : fields_{fields} {}

  void set(std::string name, std::string value) { fields_[std::move(name)] = std::move(value); }
  void set(std::string name, std::uint64_t value) { set(std::move(name), std::to_string(value)); }

  // Empty if absent.
  std::string_view text(std::string_view name) const;
  Result<std::uint64_t> number(std::string_view name) const;

  auto begin() const { return fields_.begin(); }
  auto end() const { return fields_.end(); }

 private:
  std::map<std::string, std::string, std::less<>> fields_;
};

struct HttpRequest {
  std::string method;
  std::string path;
  HttpFields query;
  HttpFields headers;
  std::uint64_t body_bytes = 0;  // Set on reading; writing counts the body itself.
};

struct HttpResponse {
  unsigned status = 200;
  HttpFields headers;
  std::string body;
};

// Either end of an HTTP/1.1 connection. Requests may be pipelined, and one thread may read while another
// writes. A request's body goes from the socket straight to the caller's memory.
class HttpConnection {
 public:
  explicit HttpConnection(Socket& socket);
  ~HttpConnection();

  Socket& socket() { return socket_; }

  // Reads up to the body. Malformed or oversized headers give kInvalid.
  Result<HttpRequest> read_request();
  Result<void> read_body(MutableBytes into);
  bool has_unread_body() const { return unread_body_bytes_ > 0; }
  Result<void> write_response(const HttpResponse& response);
  // For a body of unknown length, which follows in chunks. An empty chunk ends it.
  Result<void> begin_chunked_response(unsigned status, const HttpFields& headers);
  Result<void> write_chunk(std::string_view chunk);

  Result<void> write_request(const HttpRequest& request, std::span<const Bytes> body = {});
  Result<HttpResponse> read_response(std::size_t body_limit = kMaxHttpReplyBytes);
  bool has_input();

 private:
  struct Input;

  Socket& socket_;
  std::unique_ptr<Input> input_;
  std::uint64_t unread_body_bytes_ = 0;
};

}  // namespace drover
