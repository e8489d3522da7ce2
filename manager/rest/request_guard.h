#pragma once

#include <set>
#include <vector>

#include "sparse/net/http_connection.h"

namespace drover {

// Keeps web pages out. A page can make a browser call any address, also through a name of its own that it
// points at this machine.
class RequestGuard {
 public:
  // `names` are further host names by which clients know the server.
  RequestGuard(const HostPort& listen, const std::vector<std::string>& names);

  Result<void> check(const HttpFields& headers) const;

 private:
  std::set<std::string> names_{"localhost", "127.0.0.1", "::1"};
  // A machine that others reach may have any address, and a page cannot point an address elsewhere.
  bool takes_any_address_;
};

}  // namespace drover
