#pragma once

#include <set>
#include <vector>

#include "engine/membership/replica_status.h"

// Which replicas may serve a volume, from what they say of themselves. docs/replication.md has the reasoning.
namespace drover {

struct Candidate {
  HostPort address;
  Result<ReplicaStatus> info;
  // Of its content. Only where needs_digests() asks for it.
  std::string digest;
};

struct ElectionRules {
  std::string volume_name;
  // Replicas of this name count too.
  std::string former_name;
  // Go on with the newest reachable replica, although a newer one may exist.
  bool salvage = false;
  // If not zero, the upper half of every epoch. A manager raises it for each controller that it starts, so a
  // later one outranks an earlier one even where they share no replica.
  std::uint64_t generation = 0;
  // The volume is known to have been served at this epoch. A majority that has missed that is stale, which it
  // can be after a salvage; and the volume's first start is past.
  std::uint64_t least_epoch = 0;
  // Known once the controller has served the volume.
  std::string volume_id;
  // The processes that had every acknowledged write when it last did.
  std::set<std::string> trusted_instances;
  // With `salvage`: the caller knows that the replicas hold every flushed write.
  bool replicas_are_current = false;
};

enum class ReplicaRole : std::uint8_t { kLeftOut, kToRebuild, kMember };

struct RoleAssignment {
  ReplicaRole role = ReplicaRole::kLeftOut;
  std::string reason;
  // It is in a set that the new members take over from.
  bool votes = false;
};

struct Election {
  std::string volume_id;  // Empty at the volume's first start.
  std::vector<ReplicaIds> earlier_sets;
  std::vector<RoleAssignment> roles;  // One for each candidate.
  std::size_t leader = 0;             // The member whose content counts.
  // The members, the best first. They may differ in writes that no flush has covered, until they are
  // resynced.
  std::vector<std::size_t> ranking;
  bool needs_resync = false;
  WriteClaim claim;  // From the newest record.
};

// It holds nothing that could be lost.
bool is_blank(const ReplicaStatus& info);

// Whether several replicas bring content to a volume's first start, and must be shown to be alike.
bool needs_digests(const std::vector<Candidate>& candidates);

// Fails with kUnavailable if more replicas may yet decide it.
Result<Election> elect(const std::vector<Candidate>& candidates, const ElectionRules& rules);

}  // namespace drover
