#pragma once

#include <set>
#include <string>
#include <vector>

#include "sparse/net/address.h"

namespace drover {

using ReplicaIds = std::vector<std::string>;

inline std::string replica_url(const HostPort& address) { return "tcp://" + address.text(); }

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
};

// What a replica says of itself, as far as membership depends on it.
struct ReplicaStatus {
  std::string replica_id;
  std::string instance_id;    // While it stays the same, no unflushed write has been lost.
  std::string controller_id;  // Of the controller that raised the epoch.
  std::uint64_t epoch = 0;
  MembershipRecord membership;

  std::uint64_t size = 0;
  std::string backing_digest;
  std::size_t layer_count = 1;
  std::set<std::string> snapshot_names;
  bool head_is_empty = false;
  bool lacks_base_data = false;

  bool rebuilding = false;
  bool damage_seen = false;
  std::string incomplete_reason;  // Empty if it may be read.
  std::string failure;            // Empty unless it must be reopened.
};

}  // namespace drover
