#pragma once

#include <set>
#include <string>

#include "engine/device/membership_record.h"
#include "engine/device/names.h"
#include "sparse/net/address.h"

namespace drover {

inline std::string replica_url(const HostPort& address) { return "tcp://" + address.text(); }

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
  // Zero for the first release.
  std::uint32_t format_version = 0;
  std::uint32_t supported_format_version = 0;
  std::uint64_t flush_number = 0;
  bool has_flushed_since_start = false;  // No restart has cost it a write.
  bool has_unsettled_blocks = false;     // Only a resync can tell them from damage.

  std::string process_id;

  bool supports_format_2() const { return supported_format_version >= kJournaledFormat; }
  // Its last controller has numbered its flushes, and it has stored them.
  bool has_flush_numbers() const { return format_version >= kJournaledFormat && membership.numbers_flushes; }
};

}  // namespace drover
