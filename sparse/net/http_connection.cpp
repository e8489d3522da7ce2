#include "sparse/net/http_connection.h"

#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/empty_body.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>
#include <boost/url/parse.hpp>
#include <boost/url/url.hpp>

#include <sstream>

#include "sparse/base/text.h"

namespace drover {
namespace {

namespace http = boost::beast::http;

constexpr unsigned kHttp11 = 11;
constexpr std::size_t kReadBytes = 4096;

template <class Message>
HttpFields headers_of(const Message& message) {
  HttpFields headers;
  for (const auto& field : message) headers.set(to_lower(field.name_string()), std::string{field.value()});
  return headers;
}

template <class Message>
Result<void> write_message(Socket& socket, Message& message, const HttpFields& headers,
                           std::span<const Bytes> body) {
  for (const auto& [name, value] : headers) {
    if (value.find_first_of("\r\n") != std::string::npos) {
      return fail(ErrorCode::kInvalid, "the header {} may not hold a line break", name);
    }
    message.set(name, value);
  }
  std::uint64_t length = 0;
  for (const Bytes part : body) length += part.size();
  if (!message.chunked()) message.content_length(length);

  std::ostringstream stream;
  stream << message.base();
  const std::string head = std::move(stream).str();
  std::vector<Bytes> parts{bytes_of(head)};
  parts.insert(parts.end(), body.begin(), body.end());
  return socket.write(parts);
}

}  // namespace

std::string_view HttpFields::text(std::string_view name) const {
  const auto found = fields_.find(name);
  return found == fields_.end() ? std::string_view{} : found->second;
}

Result<std::uint64_t> HttpFields::number(std::string_view name) const {
  if (const auto value = parse_unsigned(text(name))) return *value;
  return fail(ErrorCode::kInvalid, "{} must be a whole number, not {}", name, quote(text(name)));
}

struct HttpConnection::Input {
  boost::beast::flat_buffer buffer;

  // Feeds `parser` until `done()`.
  template <bool kIsRequest, class Done>
  Result<void> parse(Socket& socket, http::basic_parser<kIsRequest>& parser, Done done) {
    parser.header_limit(kMaxHttpHeaderBytes);
    std::size_t header_bytes = 0;  // Beast applies its limit to each piece, not to their sum.
    while (!done()) {
      boost::beast::error_code error = http::error::need_more;
      if (buffer.size() > 0) {
        const bool in_header = !parser.is_header_done();
        const std::size_t used = parser.put(buffer.data(), error);
        buffer.consume(used);
        if (in_header) header_bytes += used;
      }
      if (error == http::error::need_more && buffer.size() <= kMaxHttpHeaderBytes) {
        const auto space = buffer.prepare(kReadBytes);
        const std::size_t count =
            TRY(socket.read_some({static_cast<std::byte*>(space.data()), space.size()}));
        buffer.commit(count);
        if (count > 0) continue;
        if (!parser.is_header_done() || !parser.need_eof()) {
          return fail(ErrorCode::kUnavailable, "the peer closed the connection");
        }
        parser.put_eof(error);
      }
      if (error == http::error::need_more || error == http::error::header_limit ||
          header_bytes > kMaxHttpHeaderBytes) {
        return fail(ErrorCode::kInvalid, "the HTTP header is past the limit of {} bytes",
                    kMaxHttpHeaderBytes);
      }
      if (error) return fail(ErrorCode::kInvalid, "the peer does not speak HTTP: {}", error.message());
    }
    return {};
  }
};

HttpConnection::HttpConnection(Socket& socket) : socket_{socket}, input_{std::make_unique<Input>()} {}
HttpConnection::~HttpConnection() = default;

Result<HttpRequest> HttpConnection::read_request() {
  CHECK(!has_unread_body());
  http::request_parser<http::empty_body> parser;
  parser.body_limit(UINT64_MAX);  // Each route has its own.
  TRY(input_->parse(socket_, parser, [&] { return parser.is_header_done(); }));
  if (parser.chunked()) return fail(ErrorCode::kInvalid, "a request with a body needs Content-Length");

  const auto& message = parser.get();
  const auto url = boost::urls::parse_origin_form(message.target());
  if (!url) return fail(ErrorCode::kInvalid, "{} is not a valid path and query", quote(message.target()));
  unread_body_bytes_ = parser.content_length().value_or(0);
  HttpRequest request{.method = std::string{message.method_string()},
                      .path = url->path(),
                      .headers = headers_of(message),
                      .body_bytes = unread_body_bytes_};
  for (const auto& parameter : url->params()) request.query.set(parameter.key, parameter.value);
  return request;
}

Result<void> HttpConnection::read_body(MutableBytes into) {
  CHECK(into.size() <= unread_body_bytes_);
  const std::size_t buffered =
      boost::asio::buffer_copy(boost::asio::buffer(into.data(), into.size()), input_->buffer.data());
  input_->buffer.consume(buffered);
  TRY(socket_.read(into.subspan(buffered)));
  unread_body_bytes_ -= into.size();
  return {};
}

Result<void> HttpConnection::write_response(const HttpResponse& response) {
  http::response<http::empty_body> message;
  message.version(kHttp11);
  message.result(response.status);
  const Bytes body = bytes_of(response.body);
  return write_message(socket_, message, response.headers, {&body, 1});
}

Result<void> HttpConnection::begin_chunked_response(unsigned status, const HttpFields& headers) {
  http::response<http::empty_body> message;
  message.version(kHttp11);
  message.result(status);
  message.chunked(true);
  return write_message(socket_, message, headers, {});
}

Result<void> HttpConnection::write_chunk(std::string_view chunk) {
  const std::string length = fmt::format("{:x}\r\n", chunk.size());
  const std::array parts{bytes_of(length), bytes_of(chunk), bytes_of("\r\n")};
  return socket_.write(parts);
}

Result<void> HttpConnection::write_request(const HttpRequest& request, std::span<const Bytes> body) {
  boost::urls::url url;
  url.set_path(request.path);
  for (const auto& [name, value] : request.query) url.params().append({name, value});
  http::request<http::empty_body> message;
  message.version(kHttp11);
  message.method_string(request.method);
  message.target(url.buffer());
  return write_message(socket_, message, request.headers, body);
}

Result<HttpResponse> HttpConnection::read_response(std::size_t body_limit) {
  http::response_parser<http::string_body> parser;
  parser.body_limit(body_limit);
  TRY(input_->parse(socket_, parser, [&] { return parser.is_done(); }));
  auto message = parser.release();
  return HttpResponse{message.result_int(), headers_of(message), std::move(message.body())};
}

bool HttpConnection::has_input() { return input_->buffer.size() > 0 || socket_.has_input(); }

}  // namespace drover
