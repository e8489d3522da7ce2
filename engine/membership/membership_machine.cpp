#include "engine/membership/membership_machine.h"

#include <algorithm>

#include "sparse/base/text.h"

namespace drover {
namespace {

using membership::Finish;

// What an operator has chosen outranks the replicas that were given up, should they come back.
constexpr std::uint64_t kSalvageEpochs = 1'000'000;
constexpr int kGenerationShift = 32;

bool has_connection(const std::vector<Member>& members, ConnectionId connection) {
  return std::ranges::count(members, connection, &Member::connection) > 0;
}

ReplicaIds ids_of(const std::vector<Member>& members) {
  ReplicaIds ids;
  for (const Member& member : members) ids.push_back(member.replica_id);
  return ids;
}

bool make_half_of_each(const std::vector<Member>& voters, const std::vector<ReplicaIds>& sets) {
  return std::ranges::all_of(sets, [&voters](const ReplicaIds& set) {
    const auto is_in_set = [&set](const Member& voter) {
      return std::ranges::count(set, voter.replica_id) > 0;
    };
    return std::cmp_greater_equal(2 * std::ranges::count_if(voters, is_in_set), set.size());
  });
}

bool must_attach(const RoleAssignment& assignment) {
  return assignment.votes || assignment.role == ReplicaRole::kMember;
}

// Copies of one directory may start a volume together.
bool needs_new_id(const ReplicaStatus& replica, const std::vector<Candidate>& candidates) {
  const auto has_its_id = [&replica](const Candidate& other) {
    return other.info && other.info->replica_id == replica.replica_id;
  };
  return replica.membership.volume_id.empty() && std::ranges::count_if(candidates, has_its_id) > 1;
}

}  // namespace

MembershipMachine::MembershipMachine(ElectionRules rules, const std::vector<HostPort>& addresses,
                                     std::string controller_id, std::string new_volume_id)
    : controller_id_{std::move(controller_id)},
      new_volume_id_{std::move(new_volume_id)},
      rules_{std::move(rules)} {
  for (const HostPort& address : addresses) listed_.push_back({address});
}

membership::Action MembershipMachine::handle(membership::Event event) {
  Action action = std::visit([this](auto& each) { return on(std::move(each)); }, event);
  check_invariants();
  return action;
}

void MembershipMachine::check_invariants() const {
  CHECK(static_cast<bool>(active_.health) == !active_.members.empty());
  CHECK(!active_.rebuilding ||
        (active_.health && !has_connection(active_.members, active_.rebuilding->connection)));
  if (phase_ != Phase::kIdle || !active_.health) return;
  // Whoever serves is exactly who the stored record names, and has fenced every earlier controller.
  CHECK(record_.sets == std::vector<ReplicaIds>{ids_of(active_.members)} && record_.sets == sets_);
  CHECK(
      std::ranges::all_of(active_.members, [this](const Member& member) { return member.epoch == epoch_; }));
}

// Forming: probe, elect, attach, elect again on what the attached replicas say, align, and commit.

membership::Action MembershipMachine::on(membership::Form form) {
  CHECK(phase_ == Phase::kIdle);
  phase_ = Phase::kProbing;
  form_ = std::move(form);
  membership::Probe probe{.only = form_.only};
  for (const ListedReplica& replica : listed_) probe.addresses.push_back(replica.address);
  return probe;
}

membership::Action MembershipMachine::on(membership::Probed probed) {
  CHECK(phase_ == Phase::kProbing);
  if (!probed.candidates) return fault(probed.candidates.error());
  const std::vector<Candidate>& candidates = *probed.candidates;
  for (const auto& [address, info, digest] : candidates) {
    if (!info && form_.needs_all) return fault({ErrorCode::kUnavailable, info.error().message()});
    if (info && shows_successor(*info))
      return fault({ErrorCode::kDenied, "another controller has taken over the volume"});
  }
  const Result<Election> election = hold_election(candidates);
  if (!election) return fault(election.error());
  if (const Result<void> raised = raise_epoch(candidates, *election); !raised) return fault(raised.error());

  using Order = membership::Attach::Order;
  std::vector<Order> orders(candidates.size(), Order::kSkip);
  for (std::size_t index = 0; index < candidates.size(); ++index) {
    if (must_attach(election->roles[index]))
      orders[index] =
          needs_new_id(*candidates[index].info, candidates) ? Order::kAttachUnderNewId : Order::kAttach;
  }
  phase_ = Phase::kAttaching;
  return membership::Attach{candidates, orders, epoch_};
}

membership::Action MembershipMachine::on(const membership::Attached& attached) {
  CHECK(phase_ == Phase::kAttaching);
  record_.in_use |= attached.has_unflushed_writes;
  const Result<Election> election = hold_election(attached.candidates);
  if (!election) return fault(election.error());

  commit_ = {};
  Formed formed;
  replaceable_.clear();
  for (std::size_t index = 0; index < attached.candidates.size(); ++index) {
    const auto& [address, info, digest] = attached.candidates[index];
    const RoleAssignment& assignment = election->roles[index];
    note_reason(address, assignment.reason);
    if (assignment.role != ReplicaRole::kMember)
      formed.warnings.push_back(
          fmt::format("the replica {} does not serve: {}", replica_url(address), assignment.reason));
    if (assignment.role == ReplicaRole::kToRebuild) {
      replaceable_.insert(info->instance_id);
      formed.to_rebuild.push_back(address);
    }
    if (!must_attach(assignment)) continue;
    // What a replica said before it was attached may be out of date.
    const std::optional<Member>& connected = attached.connections[index];
    if (!connected)
      return fault({ErrorCode::kUnavailable, "the replicas changed while they were being attached"});
    (assignment.role == ReplicaRole::kMember ? commit_.members : commit_.witnesses).push_back(*connected);
  }
  rules_.volume_id = election->volume_id.empty() ? new_volume_id_ : election->volume_id;
  sets_ = is_salvaging() ? std::vector<ReplicaIds>{} : election->earlier_sets;
  size_ = attached.candidates[election->leader].info->size;
  record_.claim = election->claim;
  // A salvage may lose flushed writes, which no replay brings back.
  if (rules_.salvage && !rules_.replicas_are_current && !record_.claim.content_id.empty())
    record_.claim = {controller_id_};
  commit_.sequel = std::move(formed);
  return align_or_propose(attached, *election);
}

// A replica of the first release keeps the volume in format 1, so that all can go back to that release.
membership::Action MembershipMachine::align_or_propose(const membership::Attached& attached,
                                                       const Election& election) {
  membership::Align align{.needs_resync = election.needs_resync,
                          .needs_unflushed_writes = form_.needs_unflushed_writes};
  bool has_newest_format = false;
  for (const std::size_t index : election.ranking) {
    const Candidate& candidate = attached.candidates[index];
    align.members.push_back(*std::ranges::find(commit_.members, candidate.address, &Member::address));
    (candidate.info->format_version < kNewestFormat ? align.upgrades : has_newest_format) = true;
  }
  for (std::size_t index = 0; index < election.roles.size(); ++index) {
    const Result<ReplicaStatus>& info = attached.candidates[index].info;
    // One that does not answer may be of that release.
    if (info ? election.roles[index].role != ReplicaRole::kLeftOut && !info->supports_format_2()
             : !has_newest_format)
      align.upgrades = false;
  }
  if (!align.upgrades && !has_newest_format) return propose();
  phase_ = Phase::kAligning;
  return align;
}

membership::Action MembershipMachine::on(const membership::Aligned& aligned) {
  CHECK(phase_ == Phase::kAligning);
  if (!aligned.outcome) return fault(aligned.outcome.error());
  record_.in_use |= aligned.has_unflushed_writes;
  if (aligned.size != 0) size_ = aligned.size;
  auto& formed = std::get<Formed>(commit_.sequel);
  for (const auto& [connection, reason] : aligned.failures) {
    const auto failed = std::ranges::find(commit_.members, connection, &Member::connection);
    CHECK(failed != commit_.members.end());
    note_reason(failed->address, reason);
    formed.warnings.push_back(
        fmt::format("the replica {} does not serve: {}", replica_url(failed->address), reason));
    formed.to_rebuild.push_back(failed->address);
    replaceable_.insert(failed->instance_id);
    commit_.witnesses.push_back(*failed);
    commit_.members.erase(failed);
  }
  return propose();
}

Result<Election> MembershipMachine::hold_election(const std::vector<Candidate>& candidates) const {
  ElectionRules rules = rules_;
  rules.salvage = is_salvaging();
  Election election = TRY(elect(candidates, rules));
  if (!form_.needs_unflushed_writes ||
      rules.trusted_instances.contains(candidates[election.leader].info->instance_id))
    return election;
  // A later flush would succeed, and tell a client that writes are safe which a crash has lost.
  return fail(
      ErrorCode::kUnavailable,
      "the replicas were lost with unflushed writes; the volume recovers once its clients have disconnected");
}

// A start that got no further than attaching some replica outside the set shows nothing.
bool MembershipMachine::shows_successor(const ReplicaStatus& replica) const {
  if (served_epoch_ == 0 || replica.membership.volume_id != rules_.volume_id ||
      replica.controller_id == controller_id_ || replica.epoch < served_epoch_)
    return false;
  const auto has_it = [&replica](const ReplicaIds& set) {
    return std::ranges::count(set, replica.replica_id) > 0;
  };
  return std::ranges::any_of(sets_, has_it) ||
         (replica.membership.epoch > served_epoch_ && replica.membership.volume_name == rules_.volume_name);
}

Result<void> MembershipMachine::raise_epoch(const std::vector<Candidate>& candidates,
                                            const Election& election) {
  for (std::size_t index = 0; index < candidates.size(); ++index) {
    if (election.roles[index].role != ReplicaRole::kLeftOut || election.roles[index].votes)
      epoch_ = std::max({epoch_, candidates[index].info->epoch, candidates[index].info->membership.epoch});
  }
  epoch_ = std::max(epoch_, rules_.generation << kGenerationShift);
  epoch_ += is_salvaging() && rules_.generation == 0 ? kSalvageEpochs : 1;
  if (rules_.generation == 0 || epoch_ >> kGenerationShift == rules_.generation) return {};
  return fail(ErrorCode::kDenied,
              "a controller of generation {} has taken over the volume, and this one is of {}",
              epoch_ >> kGenerationShift, rules_.generation);
}

// Committing, in two steps. A joint record names the sets that it takes over from, until all its members are
// known to have it. Otherwise a change that was cut short could let the old set and the new one each start
// without the other.

membership::Action MembershipMachine::propose() {
  std::vector<Member> voters = commit_.members;
  voters.insert(voters.end(), commit_.witnesses.begin(), commit_.witnesses.end());
  if (commit_.members.empty() || !make_half_of_each(voters, sets_))
    return fault(
        {ErrorCode::kUnavailable, "the volume has lost too many replicas at once, and waits for them"});
  std::vector<ReplicaIds> sets{ids_of(commit_.members)};
  if (sets == sets_ || sets_.empty() || voters.size() == 1) return store_final_record();
  sets.insert(sets.end(), sets_.begin(), sets_.end());
  return store(Phase::kStoringJointRecord, std::move(sets), std::move(voters));
}

membership::Action MembershipMachine::store_final_record() {
  // A lone voter has had no joint record, so the old sets count until it has stored this one.
  if (commit_.members.size() + commit_.witnesses.size() > 1) sets_ = {ids_of(commit_.members)};
  commit_.witnesses.clear();
  return store(Phase::kStoringFinalRecord, {ids_of(commit_.members)}, commit_.members);
}

membership::Action MembershipMachine::store(Phase phase, std::vector<ReplicaIds> sets,
                                            std::vector<Member> recipients) {
  phase_ = phase;
  record_ = {rules_.volume_id,
             rules_.volume_name,
             std::move(sets),
             epoch_,
             record_.sequence + 1,
             record_.in_use,
             true,
             record_.claim};
  return membership::StoreRecord{record_, std::move(recipients)};
}

membership::Action MembershipMachine::on(const membership::RecordStored& stored) {
  CHECK(phase_ == Phase::kStoringJointRecord || phase_ == Phase::kStoringFinalRecord);
  for (const MemberFailure& failure : stored.failures) {
    for (std::vector<Member>* voters : {&commit_.members, &commit_.witnesses}) {
      const auto failed = std::ranges::find(*voters, failure.connection, &Member::connection);
      if (failed == voters->end()) continue;
      note_reason(failed->address, failure.reason);
      voters->erase(failed);
    }
  }
  if (!stored.failures.empty()) return propose();
  if (phase_ == Phase::kStoringJointRecord) return store_final_record();
  sets_ = record_.sets;
  activate(commit_.members);
  return conclude(std::move(commit_.sequel));
}

void MembershipMachine::activate(std::vector<Member> members) {
  last_members_.clear();
  for (const Member& member : members) last_members_.push_back(member.address);
  for (ListedReplica& replica : listed_) {
    if (std::ranges::count(last_members_, replica.address) > 0) replica = {replica.address};
  }
  if (active_.rebuilding && has_connection(members, active_.rebuilding->connection))
    active_.rebuilding.reset();
  active_.members = std::move(members);
  active_.health = {};
}

membership::Action MembershipMachine::conclude(Sequel sequel) {
  phase_ = Phase::kIdle;
  if (const auto* change = std::get_if<membership::ResolveOutcomes>(&sequel)) return take_vote(*change);
  if (const auto* promotion = std::get_if<membership::Promote>(&sequel))
    return has_connection(active_.members, promotion->connection) ? Finish{} : Finish{connection_loss()};
  auto* formed = std::get_if<Formed>(&sequel);
  if (formed == nullptr) return std::get<Finish>(std::move(sequel));
  rules_.salvage = false;
  served_epoch_ = rules_.least_epoch = epoch_;
  std::ranges::move(formed->warnings, std::back_inserter(warnings_));
  return Finish{.to_rebuild = std::move(formed->to_rebuild)};
}

membership::Action MembershipMachine::fault(const Error& reason) {
  if (active_.health) {
    rules_.trusted_instances.clear();
    for (const Member& member : active_.members) rules_.trusted_instances.insert(member.instance_id);
  }
  active_ = {.health = reason};
  phase_ = Phase::kIdle;
  return Finish{reason};
}

// Serving.

membership::Action MembershipMachine::drop(const std::vector<MemberFailure>& failures, Sequel sequel) {
  CHECK(phase_ == Phase::kIdle);
  if (!active_.health) return Finish{active_.health.error()};
  std::vector<Member> members = active_.members;
  for (const MemberFailure& failure : failures) {
    std::optional<Member> dropped;
    if (const auto member = std::ranges::find(members, failure.connection, &Member::connection);
        member != members.end()) {
      dropped = *member;
      members.erase(member);
    } else if (active_.rebuilding && active_.rebuilding->connection == failure.connection) {
      dropped = std::exchange(active_.rebuilding, std::nullopt);  // No record names it.
    }
    if (!dropped) continue;
    warnings_.push_back(
        fmt::format("dropping the replica {}: {}", replica_url(dropped->address), failure.reason));
    note_reason(dropped->address, failure.reason);
  }
  if (members == active_.members) return conclude(std::move(sequel));
  commit_ = {std::move(members), {}, std::move(sequel)};
  return propose();
}

membership::Action MembershipMachine::on(const membership::Drop& request) {
  return drop(request.failures, Finish{});
}

membership::Action MembershipMachine::on(membership::ResolveOutcomes change) {
  std::vector<MemberFailure> doubtful;
  for (const auto& [connection, outcome, is_lost] : change.entries) {
    // An only member has nobody to differ from, and can still be read.
    const bool is_only_member = active_.members.size() == 1 && has_connection(active_.members, connection);
    if (outcome.is_unknown() && (is_lost || !is_only_member))
      doubtful.push_back({connection, outcome.error().message()});
  }
  return drop(doubtful, std::move(change));
}

// The change stands if at least half of the remaining members have made it.
membership::Action MembershipMachine::take_vote(const membership::ResolveOutcomes& change) {
  std::size_t successes = 0;
  std::vector<IoOutcome> failures;
  for (const auto& [connection, outcome, is_lost] : change.entries) {
    if (has_connection(active_.members, connection))
      outcome ? void(++successes) : failures.push_back(outcome);
  }
  if (successes == 0 && failures.empty()) return Finish{connection_loss()};  // The set has been formed anew.
  const bool stands = successes >= failures.size();
  const IoOutcome verdict = stands ? IoOutcome::applied() : failures.front();
  if (!stands && change.effect == ChangeEffect::kNone) return Finish{verdict};

  std::vector<MemberFailure> outvoted;
  for (const auto& [connection, outcome, is_lost] : change.entries) {
    if (static_cast<bool>(outcome) != stands)
      outvoted.push_back(
          {connection, outcome ? "it made a change that most replicas refused" : outcome.error().message()});
  }
  // The members' outcome is unknown, so the rebuilding replica cannot be known to match them.
  if (active_.rebuilding && verdict.is_unknown())
    outvoted.push_back({active_.rebuilding->connection, verdict.error().message()});
  return drop(outvoted, Finish{verdict});
}

membership::Action MembershipMachine::on(const membership::SetInUse& request) {
  CHECK(phase_ == Phase::kIdle);
  if (!active_.health) return Finish{active_.health.error()};
  const bool changes_use = std::exchange(record_.in_use, request.in_use) != request.in_use;
  const bool changes_claim = request.claim && std::exchange(record_.claim, *request.claim) != *request.claim;
  if (!changes_claim && (!changes_use || active_.members.size() == 1)) return Finish{};
  commit_ = {active_.members};
  return propose();
}

membership::Action MembershipMachine::on(membership::AdmitRebuilding request) {
  CHECK(phase_ == Phase::kIdle);
  if (!active_.health) return Finish{active_.health.error()};
  // The set may have been formed anew, or the replica removed, since the rebuild began.
  if (request.replica.epoch != epoch_ || !is_listed(request.replica.address))
    return Finish{connection_loss()};
  active_.rebuilding = std::move(request.replica);
  return Finish{};
}

membership::Action MembershipMachine::on(membership::Promote request) {
  CHECK(phase_ == Phase::kIdle);
  const std::optional<Member>& rebuilt = active_.rebuilding;
  if (!rebuilt || rebuilt->connection != request.connection || !is_listed(rebuilt->address))
    return conclude(request);
  commit_ = {active_.members, {}, request};
  commit_.members.push_back(*rebuilt);
  return propose();
}

membership::Action MembershipMachine::on(const membership::Abandon& request) {
  CHECK(phase_ == Phase::kIdle);
  return fault(request.reason);
}

// The list of replicas.

membership::Action MembershipMachine::on(const membership::ExpectRebuild& notice) {
  const auto replica = std::ranges::find(listed_, notice.address, &ListedReplica::address);
  (replica != listed_.end() ? *replica : listed_.emplace_back()) = {
      notice.address, ListedReplica::Mode::kRebuilding, "it is being rebuilt"};
  return Finish{};
}

membership::Action MembershipMachine::on(const membership::RebuildFailed& notice) {
  if (const auto replica = std::ranges::find(listed_, notice.address, &ListedReplica::address);
      replica != listed_.end())
    *replica = {notice.address, ListedReplica::Mode::kFailed, notice.reason};
  return Finish{};
}

membership::Action MembershipMachine::on(const membership::Forget& notice) {
  std::erase_if(listed_,
                [&notice](const ListedReplica& replica) { return replica.address == notice.address; });
  return Finish{};
}

membership::Action MembershipMachine::on(membership::Expanded notice) {
  size_ = notice.size;
  return Finish{};
}

void MembershipMachine::note_reason(const HostPort& address, const std::string& reason) {
  if (const auto replica = std::ranges::find(listed_, address, &ListedReplica::address);
      replica != listed_.end())
    replica->reason = reason;
}

bool MembershipMachine::is_listed(const HostPort& address) const {
  return std::ranges::count(listed_, address, &ListedReplica::address) > 0;
}

std::vector<ListedReplica> MembershipMachine::listed() const {
  std::vector<ListedReplica> replicas = listed_;
  for (ListedReplica& replica : replicas) {
    if (const auto member = std::ranges::find(active_.members, replica.address, &Member::address);
        member != active_.members.end()) {
      replica = {replica.address, ListedReplica::Mode::kMember, "", member->replica_id};
    } else if (replica.reason.empty() && !active_.health) {
      replica.reason = active_.health.error().message();
    }
    replica.is_current = std::ranges::count(last_members_, replica.address) > 0;
  }
  return replicas;
}

Result<void> MembershipMachine::check_rebuild_target(const ReplicaStatus& candidate, bool force) const {
  TRY(active_.health);
  for (const Member& member : active_.members) {
    if (member.instance_id == candidate.instance_id)
      return fail(ErrorCode::kRefused, "it is the same replica as {}", replica_url(member.address));
  }
  if (!candidate.failure.empty()) return Error{ErrorCode::kRefused, candidate.failure};
  const MembershipRecord& theirs = candidate.membership;
  if (theirs.volume_id == rules_.volume_id) return {};
  if (!theirs.volume_id.empty())
    return fail(ErrorCode::kRefused, "it belongs to another volume, {}", quote(theirs.volume_name));
  if (!is_blank(candidate) && !force && !replaceable_.contains(candidate.instance_id))
    return fail(ErrorCode::kRefused, "it already holds data; --force replaces that");
  if (candidate.size <= size_) return {};
  return fail(ErrorCode::kRefused, "it has {} bytes, which is larger than the volume's {}", candidate.size,
              size_);
}

}  // namespace drover
