#pragma once

#include <algorithm>
#include <functional>
#include <set>
#include <vector>

#include "proto/replica.pb.h"
#include "sparse/base/result.h"
#include "sparse/net/address.h"

namespace drover {

struct Failover {
  // Whether to stop although other sources are left.
  std::function<bool()> is_hopeless;
  // How far the transfer has come.
  std::function<std::uint64_t()> bytes_done;
};

// Puts the source at `url` first, if there is one.
template <class Source, class UrlOf>
void prefer(std::vector<Source>& sources, const std::string& url, UrlOf url_of) {
  std::ranges::rotate(sources, std::ranges::find(sources, url, url_of));
}

// Those of `all` that are worth asking to send beside `source`: one from each other host, since replicas on
// one host share a link. A source on the target's own host needs no link, and no help.
inline std::vector<v1::Peer> helpers_for(const v1::Peer& source, const std::vector<v1::Peer>& all,
                                         const std::string& target_host) {
  const auto host_of = [](const v1::Peer& peer) {
    const Result<HostPort> address = parse_host_port(peer.address());
    return address ? address->host : "";
  };
  std::vector<v1::Peer> helpers;
  std::set<std::string> hosts{host_of(source)};
  if (hosts.contains(target_host)) return helpers;
  std::ranges::copy_if(all, std::back_inserter(helpers),
                       [&](const v1::Peer& peer) { return hosts.insert(host_of(peer)).second; });
  return helpers;
}

// Tries each source until one succeeds, and all of them again for as long as that gets further: each may be
// damaged in a different place. The error gives every distinct cause.
template <class Source, class Attempt>
Result<void> from_any(const std::vector<Source>& sources, const Failover& failover, Attempt attempt) {
  std::vector<Error> causes;
  for (std::uint64_t done = 0;;) {
    for (const Source& source : sources) {
      Result<void> outcome = attempt(source);
      if (outcome) return {};
      const Error& error = outcome.error();
      if (error.code() == ErrorCode::kNoSpace || error.code() == ErrorCode::kInvalid ||
          failover.is_hopeless())
        return outcome;
      if (std::ranges::count(causes, error.message(), &Error::message) == 0) causes.push_back(error);
    }
    const std::uint64_t now_done = sources.size() > 1 ? failover.bytes_done() : 0;
    if (now_done <= std::exchange(done, now_done)) break;
  }
  std::string message;
  for (const Error& cause : causes) message += (message.empty() ? "" : "; ") + cause.message();
  return Error{causes.at(0).code(), message};
}

}  // namespace drover
