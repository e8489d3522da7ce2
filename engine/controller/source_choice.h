#pragma once

#include <algorithm>
#include <functional>
#include <set>
#include <vector>

#include "proto/replica.pb.h"
#include "sparse/base/result.h"
#include "sparse/net/address.h"

namespace drover {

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

}  // namespace drover
