#include "sparse/protocol/sync_client.h"

#include "sparse/protocol/native_wire.h"

namespace drover {

Result<std::unique_ptr<SyncClient>> SyncClient::connect(const Sending& sending, const std::stop_token& stop) {
  HttpFields headers{{"host", sending.address.text()}};
  if (sending.report.spoke_ssync) {
    headers.set("accept", "application/json");
  } else {
    headers.set(native::kVersionHeader, native::kVersion);
    if (!sending.options.token.empty()) headers.set("authorization", "Bearer " + sending.options.token);
  }
  Socket socket = TRY(Socket::connect(sending.address, sending.options.timeout, stop));
  TRY(socket.secure(Party::kClient, stop));
  return std::make_unique<SyncClient>(std::move(socket), std::move(headers), stop);
}

SyncClient::SyncClient(Socket socket, HttpFields headers, const std::stop_token& stop)
    : socket_{std::move(socket)},
      headers_{std::move(headers)},
      interrupt_{stop, [this] { socket_.interrupt(); }} {}

Result<void> SyncClient::send(const char* method, const char* route, HttpFields query,
                              std::span<const Bytes> body) {
  return http_.write_request(
      {.method = method, .path = route, .query = std::move(query), .headers = headers_}, body);
}

Result<HttpResponse> SyncClient::call(const char* method, const char* route, HttpFields query, Bytes body) {
  TRY(send(method, route, std::move(query), {&body, 1}));
  return receive();
}

}  // namespace drover
