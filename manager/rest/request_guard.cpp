#include "manager/rest/request_guard.h"

#include <arpa/inet.h>

#include "sparse/base/text.h"

namespace drover {
namespace {

bool is_ip_address(const std::string& host) {
  in6_addr ignored{};
  return ::inet_pton(AF_INET, host.c_str(), &ignored) == 1 ||
         ::inet_pton(AF_INET6, host.c_str(), &ignored) == 1;
}

std::string without_port(const std::string& host) {
  if (host.starts_with('[')) return host.substr(1, host.find(']') - 1);
  return host.substr(0, host.find(':'));
}

bool is_known_loopback(const HostPort& address) {
  const Result<bool> loopback = is_loopback(address);
  return loopback && *loopback;
}

}  // namespace

RequestGuard::RequestGuard(const HostPort& listen, const std::vector<std::string>& names)
    : takes_any_address_{!is_known_loopback(listen)} {
  names_.insert(to_lower(listen.host));
  for (const std::string& name : names) names_.insert(to_lower(name));
}

Result<void> RequestGuard::check(const HttpFields& headers) const {
  const std::string host = to_lower(headers.text("host"));
  if (const std::string name = without_port(host);
      !names_.contains(name) && !(takes_any_address_ && is_ip_address(name))) {
    return fail(ErrorCode::kDenied, "Host: {} is not a name of this manager; --host-name adds one",
                quote(host));
  }
  const std::string origin = to_lower(headers.text("origin"));
  if (origin.empty() || origin == "http://" + host || origin == "https://" + host) return {};
  return fail(ErrorCode::kDenied, "Origin: requests from the web page {} are refused", quote(origin));
}

}  // namespace drover
