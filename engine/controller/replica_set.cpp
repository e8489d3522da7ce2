#include "engine/controller/replica_set.h"

#include <algorithm>
#include <thread>

#include "sparse/base/log.h"

namespace drover {
namespace {

bool contains(const std::vector<Link>& links, const Link& link) {
  return std::ranges::find(links, link) != links.end();
}

ReplicaIds ids_of(const std::vector<Link>& links) {
  ReplicaIds ids;
  for (const Link& link : links) ids.push_back(link->id());
  return ids;
}

// Any other failure is a refusal, which has changed nothing.
bool is_uncertain(const Result<void>& result) {
  if (result) return false;
  const ErrorCode code = result.error().code();
  return code == ErrorCode::kIo || code == ErrorCode::kUnavailable || code == ErrorCode::kCancelled ||
         code == ErrorCode::kDenied;
}

bool make_half_of_each(const std::vector<Link>& links, const std::vector<ReplicaIds>& sets) {
  return std::ranges::all_of(sets, [&links](const ReplicaIds& set) {
    const auto is_in_set = [&set](const Link& link) {
      return std::ranges::find(set, link->id()) != set.end();
    };
    return std::cmp_greater_equal(2 * std::ranges::count_if(links, is_in_set), set.size());
  });
}

}  // namespace

std::vector<Link> Roster::writers() const {
  std::vector<Link> all = members;
  if (newcomer) all.push_back(newcomer);
  return all;
}

bool Roster::has_lost_link() const { return std::ranges::any_of(writers(), &ReplicaLink::is_lost); }

ReplicaSet::ReplicaSet(ElectionRules rules, const std::vector<HostPort>& addresses, Duration timeout)
    : timeout_{timeout}, rules_{std::move(rules)} {
  for (const HostPort& address : addresses) listed_.push_back({address});
}

// A completion that is just ending may still hold a link, and must not be the one to close it.
ReplicaSet::~ReplicaSet() {
  roster_.reset();
  for (const Link& link : links_) link->cut();
  for (close_unused_links(); !links_.empty(); close_unused_links()) std::this_thread::yield();
}

std::shared_ptr<const Roster> ReplicaSet::roster() {
  const MutexLock lock{state_mutex_};
  return roster_;
}

std::vector<v1::ReplicaState> ReplicaSet::states() {
  const MutexLock lock{state_mutex_};
  std::vector<v1::ReplicaState> states;
  for (const auto& [address, reason, expected] : listed_) {
    v1::ReplicaState& state = states.emplace_back();
    state.set_address(replica_url(address));
    state.set_current(std::ranges::count(last_members_, address) > 0);
    if (const auto member = std::ranges::find(roster_->members, address, &ReplicaLink::address);
        member != roster_->members.end()) {
      state.set_mode(v1::ReplicaState::RW);
      state.set_replica_id((*member)->id());
    } else {
      state.set_mode(expected ? v1::ReplicaState::WO : v1::ReplicaState::ERR);
      state.set_reason(reason.empty() && !roster_->health ? roster_->health.error().message() : reason);
    }
  }
  return states;
}

void ReplicaSet::publish(Roster roster) {
  const std::vector<Link> kept = roster.writers();
  MutexLock lock{state_mutex_};
  for (Listed& listed : listed_) {
    if (std::ranges::count(roster.members, listed.address, &ReplicaLink::address) > 0)
      listed = {listed.address};
  }
  if (roster.health) last_members_.clear();
  for (const Link& member : roster.members) last_members_.push_back(member->address());
  const auto before = std::exchange(roster_, std::make_shared<Roster>(std::move(roster)));
  lock.unlock();
  for (const Link& link : before->writers()) {
    if (!contains(kept, link)) link->cut();
  }
}

void ReplicaSet::note_reason(const HostPort& address, const std::string& reason) {
  const MutexLock lock{state_mutex_};
  if (const auto listed = std::ranges::find(listed_, address, &Listed::address); listed != listed_.end())
    listed->reason = reason;
}

Error ReplicaSet::fault(const Error& reason) {
  if (const auto before = roster(); before->health) {
    rules_.trusted_instances.clear();
    for (const Link& member : before->members) rules_.trusted_instances.insert(member->instance_id());
  }
  publish({.health = reason});
  return reason;
}

void ReplicaSet::abandon(const Error& reason) {
  // First, so that a change that waits for a replica ends.
  for (const Link& link : roster()->writers()) link->cut();
  const MutexLock changing{change_mutex_};
  fault(reason);
}

v1::MembershipRecord ReplicaSet::next_record(const std::vector<ReplicaIds>& sets) {
  record_.set_volume_id(rules_.volume_id);
  record_.set_volume_name(rules_.volume_name);
  record_.clear_sets();
  for (const ReplicaIds& set : sets) record_.add_sets()->mutable_ids()->Add(set.begin(), set.end());
  record_.set_epoch(epoch_);
  record_.set_sequence(record_.sequence() + 1);
  record_.set_in_use(in_use_);
  return record_;
}

// Returns those that have not stored it.
std::vector<Link> ReplicaSet::send_record(const std::vector<ReplicaIds>& sets,
                                          const std::vector<Link>& links) {
  v1::MembershipSetRequest request;
  *request.mutable_membership() = next_record(sets);
  std::vector<Link> failed;
  for (const auto& [link, result] : on_each(links, [&](const ReplicaLink& each) {
         return each.client().set_membership(each.addressed(request));
       })) {
    if (result) continue;
    note_reason(link->address(), result.error().message());
    failed.push_back(link);
  }
  return failed;
}

// A record names the sets that it takes over from until all its members are known to have it. Otherwise a
// change that was cut short could let the old set and the new one each start without the other.
Result<void> ReplicaSet::commit(std::vector<Link> members, std::vector<Link> witnesses) {
  while (true) {
    std::vector<Link> recipients = members;
    recipients.insert(recipients.end(), witnesses.begin(), witnesses.end());
    if (members.empty() || !make_half_of_each(recipients, sets_)) {
      return fault(
          fail(ErrorCode::kUnavailable, "the volume has lost too many replicas at once, and waits for them"));
    }
    std::vector<ReplicaIds> sets{ids_of(members)};
    std::vector<Link> failed;
    if (sets != sets_ && !sets_.empty() && recipients.size() > 1) {
      sets.insert(sets.end(), sets_.begin(), sets_.end());
      failed = send_record(sets, recipients);
    }
    if (failed.empty()) {
      sets = {ids_of(members)};
      if (recipients.size() > 1) sets_ = sets;
      witnesses.clear();
      failed = send_record(sets, members);
    }
    if (failed.empty()) {
      sets_ = sets;
      break;
    }
    for (auto* links : {&members, &witnesses})
      std::erase_if(*links, [&](const Link& link) { return contains(failed, link); });
  }
  const Link newcomer = roster()->newcomer;
  publish({members, contains(members, newcomer) ? nullptr : newcomer, {}});
  return {};
}

Result<void> ReplicaSet::drop_locked(const std::vector<Outcome<>>& failures) {
  Roster now = *roster();
  TRY(now.health);
  std::vector<Link> members = now.members;
  for (const auto& [link, result] : failures) {
    if (link != now.newcomer && std::erase(members, link) == 0) continue;
    const std::string reason =
        result ? "it made a change that most replicas refused" : result.error().message();
    log_warning("dropping the replica {}: {}", link->url(), reason);
    note_reason(link->address(), reason);
    if (link != now.newcomer) continue;
    now.newcomer = nullptr;
    publish(now);
  }
  return members == now.members ? Result<void>{} : commit(std::move(members));
}

Result<void> ReplicaSet::drop(const std::vector<Outcome<>>& failures) {
  const MutexLock changing{change_mutex_};
  return drop_locked(failures);
}

Result<void> ReplicaSet::drop_lost() {
  std::vector<Outcome<>> lost;
  for (const Link& link : roster()->writers()) {
    if (link->is_lost()) lost.push_back({link, ReplicaLink::loss()});
  }
  return lost.empty() ? roster()->health : drop(lost);
}

Result<void> ReplicaSet::settle(const std::vector<Outcome<>>& outcomes, Effect effect) {
  const MutexLock changing{change_mutex_};
  const auto of_members = [&] {
    std::vector<Outcome<>> found;
    std::ranges::copy_if(outcomes, std::back_inserter(found), [now = roster()](const Outcome<>& each) {
      return contains(now->members, each.link);
    });
    return found;
  };
  // An only member has nobody to differ from, and can still be read.
  const std::vector<Link> members = roster()->members;
  const auto is_doubtful = [&members](const Outcome<>& each) {
    return is_uncertain(each.result) && (each.link->is_lost() || members != std::vector{each.link});
  };
  std::vector<Outcome<>> dropped;
  std::ranges::copy_if(outcomes, std::back_inserter(dropped), is_doubtful);
  TRY(drop_locked(dropped));

  const std::vector<Outcome<>> votes = of_members();
  if (votes.empty()) return ReplicaLink::loss();  // The set has been formed anew meanwhile.
  const auto succeeded = [](const Outcome<>& each) { return static_cast<bool>(each.result); };
  const bool stands = std::cmp_greater_equal(2 * std::ranges::count_if(votes, succeeded), votes.size());
  Result<void> verdict = stands ? Result<void>{} : std::ranges::find_if_not(votes, succeeded)->result;
  if (!stands && effect == Effect::kNone) return verdict;
  dropped.clear();
  std::ranges::copy_if(outcomes, std::back_inserter(dropped),
                       [&](const Outcome<>& each) { return succeeded(each) != stands; });
  // Nobody knows what it has to resemble.
  if (const Link newcomer = roster()->newcomer; newcomer && is_uncertain(verdict))
    dropped.push_back({newcomer, verdict});
  TRY(drop_locked(dropped));
  return verdict;
}

Result<void> ReplicaSet::set_in_use(bool in_use) {
  const MutexLock changing{change_mutex_};
  const auto now = roster();
  TRY(now->health);
  if (in_use_.exchange(in_use) == in_use || now->members.size() == 1) return {};
  return commit(now->members);
}

bool ReplicaSet::expect(const HostPort& address) {
  const MutexLock lock{state_mutex_};
  const auto listed = std::ranges::find(listed_, address, &Listed::address);
  const bool was_listed = listed != listed_.end();
  (was_listed ? *listed : listed_.emplace_back()) = {address, "it is being rebuilt", true};
  return was_listed;
}

void ReplicaSet::give_up_on(const HostPort& address, const Error& reason) {
  const MutexLock lock{state_mutex_};
  if (const auto listed = std::ranges::find(listed_, address, &Listed::address); listed != listed_.end())
    *listed = {address, reason.message()};
}

void ReplicaSet::forget(const HostPort& address) {
  const MutexLock lock{state_mutex_};
  std::erase_if(listed_, [&address](const Listed& listed) { return listed.address == address; });
}

bool ReplicaSet::is_listed(const HostPort& address) {
  const MutexLock lock{state_mutex_};
  return std::ranges::count(listed_, address, &Listed::address) > 0;
}

HostPort ReplicaSet::as_listed(const HostPort& address) {
  MutexLock lock{state_mutex_};
  const std::vector<Listed> listed = listed_;
  lock.unlock();
  if (std::ranges::count(listed, address, &Listed::address) > 0) return address;
  for (const Listed& each : listed) {
    if (each.address.port != address.port) continue;
    const auto theirs = resolve(each.address);
    const auto ours = resolve(address);
    if (theirs && ours && *theirs == *ours) return each.address;
  }
  return address;
}

Result<void> ReplicaSet::admit(const Link& newcomer) {
  const MutexLock changing{change_mutex_};
  Roster now = *roster();
  TRY(now.health);
  // The set may have been formed anew, or the replica removed, since the rebuild began.
  if (newcomer->attachment().epoch() != epoch_ || !is_listed(newcomer->address())) return ReplicaLink::loss();
  now.newcomer = newcomer;
  publish(std::move(now));
  return {};
}

Result<void> ReplicaSet::promote(const Link& newcomer) {
  const MutexLock changing{change_mutex_};
  if (roster()->newcomer == newcomer && is_listed(newcomer->address())) TRY(commit(roster()->writers()));
  if (contains(roster()->members, newcomer)) return {};
  return ReplicaLink::loss();
}

Result<Link> ReplicaSet::connect(const HostPort& address, const v1::ReplicaInfo& attached) {
  const Link link = TRY(ReplicaLink::connect(address, attached, timeout_));
  const MutexLock lock{state_mutex_};
  return links_.emplace_back(link);
}

void ReplicaSet::close_unused_links() {
  std::vector<Link> unused;
  const MutexLock lock{state_mutex_};
  for (Link& link : links_) {
    if (link.use_count() == 1) unused.push_back(std::move(link));
  }
  std::erase(links_, nullptr);
}

}  // namespace drover
