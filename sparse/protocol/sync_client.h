#pragma once

#include <functional>
#include <memory>
#include <stop_token>

#include "sparse/net/http_connection.h"
#include "sparse/protocol/sending.h"

namespace drover {

// One connection to a receiver. A stop request breaks it at once.
class SyncClient {
 public:
  static Result<std::unique_ptr<SyncClient>> connect(const Sending& sending, const std::stop_token& stop);
  SyncClient(Socket socket, HttpFields headers, const std::stop_token& stop);

  Result<void> send(const char* method, const char* route, HttpFields query,
                    std::span<const Bytes> body = {});
  Result<HttpResponse> receive() { return http_.read_response(); }
  Result<HttpResponse> call(const char* method, const char* route, HttpFields query, Bytes body = {});

  bool has_reply() { return http_.has_input(); }
  Socket& socket() { return socket_; }

 private:
  Socket socket_;
  HttpConnection http_{socket_};
  HttpFields headers_;
  std::stop_callback<std::function<void()>> interrupt_;
};

}  // namespace drover
