#pragma once

#include <utility>

#include "engine/membership/membership_events.h"

namespace drover {

// Who takes I/O.
struct ActiveMembers {
  std::vector<Member> members;       // They take writes and serve reads.
  std::optional<Member> rebuilding;  // It only takes writes.
  // Fails while the volume has no members, with the reason.
  Result<void> health = fail(ErrorCode::kUnavailable, "the volume has not started");
};

struct ListedReplica {
  enum class Mode : std::uint8_t { kMember, kRebuilding, kFailed };

  HostPort address;
  Mode mode = Mode::kFailed;
  std::string reason;       // Why it is no member.
  std::string replica_id;   // Of a member.
  bool is_current = false;  // It was a member when the volume last served.
};

// The controller's membership as a state machine: each event gives the one action to take next. It has no
// lock, clock or transport, and the same events always give the same actions. docs/replication.md has its
// states and the reasoning.
//
// Its promise is that a replica leaves the active set only once at least half of the previous set has durably
// recorded that. An election needs more than half of the newest set, so it cannot miss such a removal.
class MembershipMachine {
 public:
  // The ids are the caller's random choice. The second is used only at a volume's first start.
  MembershipMachine(ElectionRules rules, const std::vector<HostPort>& addresses, std::string controller_id,
                    std::string new_volume_id);

  membership::Action handle(membership::Event event);
  // What it has to tell the log since the last call.
  std::vector<std::string> take_warnings() { return std::exchange(warnings_, {}); }

  const ActiveMembers& active() const { return active_; }
  std::vector<ListedReplica> listed() const;
  bool is_listed(const HostPort& address) const;
  bool is_in_use() const { return record_.in_use; }
  std::uint64_t size() const { return size_; }
  // That of the last forming that succeeded.
  std::uint64_t served_epoch() const { return served_epoch_; }
  // The last one sent.
  const MembershipRecord& record() const { return record_; }
  // Whether the data of `candidate` may be replaced by a rebuild into this volume.
  Result<void> check_rebuild_target(const ReplicaStatus& candidate, bool force) const;

 private:
  using Action = membership::Action;

  enum class Phase : std::uint8_t {
    kIdle,
    kProbing,
    kAttaching,
    kAligning,
    kStoringJointRecord,
    kStoringFinalRecord
  };

  // What follows once the record is durable.
  struct Formed {
    std::vector<HostPort> to_rebuild;
    std::vector<std::string> warnings;
  };
  using Sequel = std::variant<membership::Finish, membership::ResolveOutcomes, membership::Promote, Formed>;

  struct Commit {
    std::vector<Member> members;
    std::vector<Member> witnesses;  // Of an earlier set. They vote, and do not stay.
    Sequel sequel;
  };

  Action on(membership::Form form);
  Action on(membership::Probed probed);
  Action on(const membership::Attached& attached);
  Action on(const membership::Aligned& aligned);
  Action on(const membership::RecordStored& stored);
  Action on(const membership::Drop& request);
  Action on(membership::ResolveOutcomes change);
  Action on(const membership::SetInUse& request);
  Action on(membership::AdmitRebuilding request);
  Action on(membership::Promote request);
  Action on(const membership::Abandon& request);
  Action on(const membership::ExpectRebuild& notice);
  Action on(const membership::RebuildFailed& notice);
  Action on(const membership::Forget& notice);
  Action on(membership::Expanded notice);

  Result<Election> hold_election(const std::vector<Candidate>& candidates) const;
  Action align_or_propose(const membership::Attached& attached, const Election& election);
  bool shows_successor(const ReplicaStatus& replica) const;
  Result<void> raise_epoch(const std::vector<Candidate>& candidates, const Election& election);
  bool is_salvaging() const { return rules_.salvage || !form_.only.empty(); }

  Action drop(const std::vector<MemberFailure>& failures, Sequel sequel);
  Action take_vote(const membership::ResolveOutcomes& change);
  Action propose();
  Action store(Phase phase, std::vector<ReplicaIds> sets, std::vector<Member> recipients);
  Action store_final_record();
  Action conclude(Sequel sequel);
  Action fault(const Error& reason);
  void activate(std::vector<Member> members);
  void note_reason(const HostPort& address, const std::string& reason);
  void check_invariants() const;

  const std::string controller_id_;
  const std::string new_volume_id_;
  ElectionRules rules_;
  Phase phase_ = Phase::kIdle;
  membership::Form form_;  // The latest.
  Commit commit_;          // The latest.

  ActiveMembers active_;
  std::vector<ListedReplica> listed_;
  std::vector<HostPort> last_members_;
  std::set<std::string> replaceable_;  // The instances whose data the election has found safe to replace.
  std::vector<ReplicaIds> sets_;       // Those that the next record takes over from.
  MembershipRecord record_;
  std::uint64_t epoch_ = 0;
  std::uint64_t served_epoch_ = 0;
  std::uint64_t size_ = 0;
  std::vector<std::string> warnings_;
};

}  // namespace drover
