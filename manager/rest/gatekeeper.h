#pragma once

#include <string>

#include "sparse/net/http_connection.h"

namespace drover {

// Who may make a request: by a client certificate, or by a bearer token. With neither TLS nor tokens, anyone.
class Gatekeeper {
 public:
  // `token_file` has lines of ROLE TOKEN, or is empty. It is read for each request that shows a token.
  static Result<Gatekeeper> open(std::string token_file);

  Role role_of(const HttpRequest& request, Role of_certificate) const;

 private:
  Role role_of_token(std::string_view token) const;

  std::string token_file_;
};

// Nothing if the request may go ahead.
std::optional<HttpResponse> refusal_for(const HttpRequest& request, Role role);

}  // namespace drover
