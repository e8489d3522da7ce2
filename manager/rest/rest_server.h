#pragma once

#include "manager/rest/gatekeeper.h"
#include "manager/rest/request_guard.h"
#include "manager/rest/route.h"
#include "sparse/net/connection_server.h"

namespace drover {

// Serves the routes, and their description at /v1/openapi.json, until destroyed.
class RestServer {
 public:
  RestServer(Listener listener, std::vector<Route> routes, RequestGuard guard, Gatekeeper gatekeeper);
  ~RestServer() { closing_.request_stop(); }

 private:
  struct Exchange {
    HttpConnection& connection;
    // The head of a chunked reply has been sent.
    bool is_streaming = false;
  };

  void serve(Socket& socket);
  HttpResponse answer(Exchange& exchange, const HttpRequest& request);
  Result<HttpResponse> invoke(const Route& route, Call call, Exchange& exchange, const HttpRequest& request);
  bool park(const std::function<void()>& wait);

  const std::vector<Route> routes_;
  const RequestGuard guard_;
  const Gatekeeper gatekeeper_;
  std::stop_source closing_;
  std::atomic<std::size_t> parked_ = 0;
  ConnectionServer server_;
};

}  // namespace drover
