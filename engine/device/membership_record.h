#pragma once

#include <cstdint>
#include <string>
#include <utility>
#include <vector>

namespace drover {

using ReplicaIds = std::vector<std::string>;

// What a front end that reconnects must know, to tell whether it may go on and replay its writes.
struct WriteClaim {
  // It changes when the content is replaced, or may have lost acknowledged writes. Empty until a front end
  // has connected.
  std::string content_id;
  // Of the front end that may hold writes which the replicas lack. Nobody else has written since it got it.
  std::string write_token;

  bool operator==(const WriteClaim&) const = default;
};

// Which replicas hold all of a volume's acknowledged writes. Each member stores a copy.
struct MembershipRecord {
  std::string volume_id;  // Empty until a controller has taken the replica into a volume.
  std::string volume_name;
  // The first is the members. Any others are the sets that it is taking over from.
  std::vector<ReplicaIds> sets;
  // Together they order all of a volume's records.
  std::uint64_t epoch = 0;
  std::uint64_t sequence = 0;
  // Changes may be under way, so after a crash the members may differ.
  bool in_use = false;
  // The controller numbers its flushes, and all members are in format 2. So they can be resynced in place.
  bool numbers_flushes = false;
  WriteClaim claim;

  std::pair<std::uint64_t, std::uint64_t> version() const { return {epoch, sequence}; }
};

}  // namespace drover
