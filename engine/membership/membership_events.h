#pragma once

#include <optional>
#include <variant>
#include <vector>

#include "engine/device/io_outcome.h"
#include "engine/membership/election.h"

namespace drover {

// Names one connection to a replica. A replica that connects again gets another.
enum class ConnectionId : std::uint64_t {};

struct Member {
  ConnectionId connection{};
  HostPort address;
  std::string replica_id;
  std::string instance_id;
  std::uint64_t epoch = 0;

  bool operator==(const Member&) const = default;
};

struct MemberFailure {
  ConnectionId connection{};
  std::string reason;
};

// Where success alone changes no content, a minority that has succeeded may stay.
enum class ChangeEffect : std::uint8_t { kChangesContent, kNone };

inline Error connection_loss() {
  return {ErrorCode::kUnavailable, "the replica has stopped, gone silent, or been taken over"};
}

namespace membership {

// Requests. The next one may come once this one's Finish has.

// Elects the members, and takes them over from any earlier controller. No I/O may be under way.
struct Form {
  // Fail with kUnavailable while any listed replica is silent.
  bool needs_all = false;
  // Clients count on writes that were never flushed, so only an instance that has stayed up will do.
  bool needs_unflushed_writes = false;
  // If any are given, go on with these alone, although they are no quorum.
  std::vector<HostPort> only;
};

struct Drop {
  std::vector<MemberFailure> failures;
};

// The outcomes of one change on the writers. Those that may not have ended as most members did are dropped,
// and the result is that of the rest.
struct ResolveOutcomes {
  struct Entry {
    ConnectionId connection{};
    IoOutcome outcome;
    bool is_lost = false;
  };

  std::vector<Entry> entries;
  ChangeEffect effect = ChangeEffect::kChangesContent;
};

// Must be set before any change, and may be cleared once all changes are flushed.
struct SetInUse {
  bool in_use = false;
  std::optional<WriteClaim> claim;  // If given, the same record stores it.
};

// Both only while no I/O is under way.
struct AdmitRebuilding {
  Member replica;
};
struct Promote {
  ConnectionId connection{};
};

// Lets go of every replica, without a word to any.
struct Abandon {
  Error reason;
};

// Replies, each to the action of a like name.

struct Probed {
  Result<std::vector<Candidate>> candidates;
};

struct Attached {
  std::vector<Candidate> candidates;
  std::vector<std::optional<Member>> connections;  // One for each candidate.
  bool has_unflushed_writes = false;               // A full disk has kept one from flushing.
};

struct Aligned {
  Result<void> outcome;
  std::vector<MemberFailure> failures;  // These have to be rebuilt.
  std::uint64_t size = 0;               // After a resync, which may finish an expansion.
  bool has_unflushed_writes = false;
};
struct RecordStored {
  std::vector<MemberFailure> failures;
};

// Notices. They may come at any time, and finish at once.

// Lists a replica, if need be, as one that is to be rebuilt.
struct ExpectRebuild {
  HostPort address;
};
struct RebuildFailed {
  HostPort address;
  std::string reason;
};
struct Forget {
  HostPort address;
};
struct Expanded {
  std::uint64_t size = 0;
};

using Event = std::variant<Form, Drop, ResolveOutcomes, SetInUse, AdmitRebuilding, Promote, Abandon, Probed,
                           Attached, Aligned, RecordStored, ExpectRebuild, RebuildFailed, Forget, Expanded>;

// Actions.

// Ask each replica for its status. Those outside `only`, unless that is empty, count as silent.
struct Probe {
  std::vector<HostPort> addresses;
  std::vector<HostPort> only;
};

// Raise the chosen candidates to `epoch`, which fences earlier controllers, and connect to them.
struct Attach {
  enum class Order : std::uint8_t { kSkip, kAttach, kAttachUnderNewId };

  std::vector<Candidate> candidates;
  std::vector<Order> orders;  // One for each candidate.
  std::uint64_t epoch = 0;
};

// Make the members equal where they may differ, bring them to the newest format, and flush under a new
// number.
struct Align {
  std::vector<Member> members;  // The best first.
  bool needs_resync = false;
  bool needs_unflushed_writes = false;  // As in Form.
  bool upgrades = false;
};
struct StoreRecord {
  MembershipRecord record;
  std::vector<Member> recipients;
};

struct Finish {
  IoOutcome outcome = IoOutcome::applied();
  std::vector<HostPort> to_rebuild;  // After a Form.
};

using Action = std::variant<Probe, Attach, Align, StoreRecord, Finish>;

}  // namespace membership

}  // namespace drover
