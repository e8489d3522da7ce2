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
  void serve(Socket& socket) const;
  HttpResponse answer(HttpConnection& connection, const HttpRequest& request) const;
  Result<HttpResponse> invoke(const Route& route, Call call, HttpConnection& connection,
                              const HttpRequest& request) const;

  const std::vector<Route> routes_;
  const RequestGuard guard_;
  const Gatekeeper gatekeeper_;
  std::stop_source closing_;
  ConnectionServer server_;
};

}  // namespace drover
