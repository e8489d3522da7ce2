#pragma once

#include "engine/controller/flush_numbers.h"
#include "engine/controller/replica_link.h"
#include "engine/membership/membership_machine.h"
#include "sparse/base/random.h"

namespace drover {

// Who takes I/O at one moment. It never changes; a new one takes its place.
struct ActiveSet {
  std::vector<Link> members;  // RW.
  Link rebuilding;            // WO, or null.
  // Fails while the volume has no members, with the reason.
  Result<void> health;
  std::vector<Link> readers;  // The nearest of the members.

  std::vector<Link> writers() const;
  bool has_lost_link() const;
};

// Drives the membership state machine: it feeds it events, one request at a time, carries out its actions on
// the replicas, and publishes the active set. It decides nothing itself. membership_events.h describes the
// requests. Safe from any task.
class ReplicaSet {
 public:
  // `changes` is signalled when the active set, the list or a replica changes.
  ReplicaSet(ElectionRules rules, const std::vector<HostPort>& addresses, Duration timeout,
             std::string own_host, ChangeSignal& changes);

  std::shared_ptr<const ActiveSet> active();
  std::vector<ListedReplica> listed();
  bool is_listed(const HostPort& address);
  // The spelling under which `address` is listed, or else itself.
  HostPort as_listed(const HostPort& address);
  std::uint64_t size() const { return size_; }
  std::uint64_t served_epoch();
  bool is_in_use();
  WriteClaim claim();

  // Gives the replicas to rebuild.
  Result<std::vector<HostPort>> form(const membership::Form& how, const std::stop_token& stop);
  IoOutcome resolve_outcomes(const std::vector<Outcome<>>& outcomes,
                             ChangeEffect effect = ChangeEffect::kChangesContent);
  Result<void> drop(const Link& link, const Error& reason);
  Result<void> drop_lost();
  Result<void> set_in_use(bool in_use, std::optional<WriteClaim> claim = {}) {
    return run(membership::SetInUse{in_use, std::move(claim)}).outcome;
  }
  void abandon(const Error& reason);
  // For the events that finish at once. It does not wait for a request that is under way.
  void notify(membership::Event notice);

  Result<void> check_rebuild_target(const v1::ReplicaInfo& candidate, bool force);
  // Takes `candidate` apart, and connects to it. `member` is the model.
  Result<Link> begin_rebuild(const HostPort& address, const v1::ReplicaInfo& candidate,
                             const v1::ReplicaInfo& member, const std::stop_token& stop);
  Result<void> admit(const Link& target) {
    return run(membership::AdmitRebuilding{target->member()}, {}, {target}).outcome;
  }
  Result<void> promote(const Link& target) {
    return run(membership::Promote{target->member().connection}).outcome;
  }

  FlushNumbers flush_numbers;

 private:
  // `known` holds the links outside the active set that the request may need.
  membership::Finish run(membership::Event request, const std::stop_token& stop = {},
                         std::vector<Link> known = {});
  membership::Action feed(membership::Event event, const std::vector<Link>& known);
  Result<std::vector<Candidate>> probe(const membership::Probe& action, const std::stop_token& stop) const;
  membership::Attached attach(const membership::Attach& action, std::vector<Link>& known,
                              const std::stop_token& stop);

  const Duration timeout_;
  const std::string controller_id_ = random_uuid();
  ChangeSignal& changes_;
  LinkFactory links_;
  std::atomic<std::uint64_t> size_ = 0;

  Mutex request_mutex_;  // Held from a request until its Finish, across calls to the replicas.
  Mutex mutex_;          // Held briefly.
  MembershipMachine machine_ GUARDED_BY(mutex_);
  std::shared_ptr<const ActiveSet> active_ GUARDED_BY(mutex_);
};

}  // namespace drover
