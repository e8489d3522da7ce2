#include "engine/controller/replica_set.h"

#include "engine/controller/alignment.h"
#include "engine/controller/membership_messages.h"
#include "engine/rpc/membership_message.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

Link link_to(const Member& member, const std::vector<Link>& known) {
  const auto link =
      std::ranges::find(known, member.connection, [](const Link& each) { return each->member().connection; });
  CHECK(link != known.end());
  return *link;
}

std::vector<Link> links_to(const std::vector<Member>& members, const std::vector<Link>& known) {
  std::vector<Link> links;
  links.reserve(members.size());
  for (const Member& member : members) links.push_back(link_to(member, known));
  return links;
}

ActiveSet with_links(const ActiveMembers& active, const std::vector<Link>& known) {
  ActiveSet set{.members = links_to(active.members, known), .health = active.health};
  if (active.rebuilding) set.rebuilding = link_to(*active.rebuilding, known);
  for (const Link& member : set.members) {
    if (!set.readers.empty() && member->proximity() > set.readers.front()->proximity()) set.readers.clear();
    if (set.readers.empty() || member->proximity() == set.readers.front()->proximity())
      set.readers.push_back(member);
  }
  return set;
}

bool are_alike(const ActiveSet& left, const ActiveSet& right) {
  const auto fault_of = [](const ActiveSet& set) { return set.health ? "" : set.health.error().message(); };
  return left.members == right.members && left.rebuilding == right.rebuilding &&
         fault_of(left) == fault_of(right);
}

membership::RecordStored store_record(const membership::StoreRecord& action, const std::vector<Link>& known) {
  v1::MembershipSetRequest request;
  *request.mutable_membership() = to_message(action.record);
  const auto send = [&request](const ReplicaLink& each) {
    return each.client().set_membership(each.addressed(request));
  };
  membership::RecordStored stored;
  for (const auto& [link, result] : on_each(links_to(action.recipients, known), send)) {
    if (!result) stored.failures.push_back({link->member().connection, result.error().message()});
  }
  return stored;
}

}  // namespace

std::vector<Link> ActiveSet::writers() const {
  std::vector<Link> all = members;
  if (rebuilding) all.push_back(rebuilding);
  return all;
}

bool ActiveSet::has_lost_link() const { return std::ranges::any_of(writers(), &ReplicaLink::is_lost); }

ReplicaSet::ReplicaSet(ElectionRules rules, const std::vector<HostPort>& addresses, Duration timeout,
                       std::string own_host, ChangeSignal& changes)
    : timeout_{timeout},
      changes_{changes},
      links_{timeout, std::move(own_host), changes},
      machine_{std::move(rules), addresses, controller_id_, random_uuid()},
      active_{std::make_shared<ActiveSet>(with_links(machine_.active(), {}))} {}

membership::Finish ReplicaSet::run(membership::Event request, const std::stop_token& stop,
                                   std::vector<Link> known) {
  const MutexLock one_at_a_time{request_mutex_};
  std::ranges::copy(active()->writers(), std::back_inserter(known));
  for (membership::Action action = feed(std::move(request), known);;) {
    if (const auto* probing = std::get_if<membership::Probe>(&action)) {
      action = feed(membership::Probed{probe(*probing, stop)}, known);
    } else if (const auto* attaching = std::get_if<membership::Attach>(&action)) {
      membership::Attached attached = attach(*attaching, known, stop);
      action = feed(std::move(attached), known);
    } else if (const auto* aligning = std::get_if<membership::Align>(&action)) {
      action = feed(align_members(*aligning, links_to(aligning->members, known), flush_numbers, stop), known);
    } else if (const auto* storing = std::get_if<membership::StoreRecord>(&action)) {
      action = feed(store_record(*storing, known), known);
    } else {
      return std::get<membership::Finish>(std::move(action));
    }
  }
}

membership::Action ReplicaSet::feed(membership::Event event, const std::vector<Link>& known) {
  MutexLock lock{mutex_};
  membership::Action action = machine_.handle(std::move(event));
  size_ = machine_.size();
  const auto after = std::make_shared<const ActiveSet>(with_links(machine_.active(), known));
  const auto before = std::exchange(active_, after);
  const std::vector<std::string> warnings = machine_.take_warnings();
  lock.unlock();

  for (const std::string& warning : warnings) log_warning("{}", warning);
  const std::vector<Link> kept = after->writers();
  for (const Link& link : before->writers()) {
    if (std::ranges::count(kept, link) == 0) link->cut();
  }
  if (!are_alike(*before, *after)) changes_.notify();
  return action;
}

void ReplicaSet::notify(membership::Event notice) {
  const MutexLock lock{mutex_};
  CHECK(std::holds_alternative<membership::Finish>(machine_.handle(std::move(notice))));
  size_ = machine_.size();
  changes_.notify();
}

Result<std::vector<Candidate>> ReplicaSet::probe(const membership::Probe& action,
                                                 const std::stop_token& stop) const {
  std::vector<Candidate> candidates = in_parallel(action.addresses, [&](const HostPort& address) {
    if (!action.only.empty() && std::ranges::count(action.only, address) == 0)
      return Candidate{address, fail(ErrorCode::kUnavailable, "it has been given up")};
    return Candidate{address, status_in(ReplicaClient{address}.until(stop).get(timeout_))};
  });
  if (!needs_digests(candidates)) return candidates;
  const auto digests = in_parallel(candidates, [&stop](const Candidate& each) -> Result<std::string> {
    if (!each.info || is_blank(*each.info)) return "";
    v1::ContentDigestRequest request;
    request.set_replica_id(each.info->replica_id);
    return TRY(ReplicaClient{each.address}.until(stop).content_digest(request)).checksum();
  });
  for (std::size_t index = 0; index < candidates.size(); ++index)
    candidates[index].digest = TRY(digests[index]);
  return candidates;
}

// A replica that cannot be used is marked, so that the election passes over it.
membership::Attached ReplicaSet::attach(const membership::Attach& action, std::vector<Link>& known,
                                        const std::stop_token& stop) {
  using Order = membership::Attach::Order;
  membership::Attached attached{action.candidates};
  flush_numbers.note_election();
  std::atomic<bool> has_unflushed_writes = false;
  const std::vector<Link> links = in_parallel(action.orders, [&](const Order& order) -> Link {
    if (order == Order::kSkip) return nullptr;
    auto& [address, info, digest] = attached.candidates[&order - action.orders.data()];
    v1::ReplicaAttachRequest request;
    request.set_replica_id(info->replica_id);
    request.set_epoch(action.epoch);
    request.set_controller_id(controller_id_);
    if (order == Order::kAttachUnderNewId) request.set_new_replica_id(random_uuid());
    info = status_in(ReplicaClient{address}.until(stop).attach(request, 3 * timeout_));
    if (!info || info->controller_id != controller_id_ || info->epoch != action.epoch) return nullptr;
    flush_numbers.raise_to(info->flush_number);
    const Result<Link> link = links_.connect(address, *info);
    if (!link) {
      info = link.error();
      return nullptr;
    }
    // Whatever members hold must be durable before they are recorded as alike.
    const IoOutcome flushed = (*link)->device().run({BlockOperation::kFlush});
    if (flushed.is_rejected()) has_unflushed_writes = true;
    if (flushed.is_unknown() && info->failure.empty())
      info->failure = "it cannot flush: " + flushed.error().message();
    return *link;
  });
  attached.has_unflushed_writes = has_unflushed_writes;
  for (const Link& link : links) {
    attached.connections.push_back(link ? std::optional{link->member()} : std::nullopt);
    if (link) known.push_back(link);
  }
  return attached;
}

std::shared_ptr<const ActiveSet> ReplicaSet::active() {
  const MutexLock lock{mutex_};
  return active_;
}

std::vector<ListedReplica> ReplicaSet::listed() {
  const MutexLock lock{mutex_};
  return machine_.listed();
}

bool ReplicaSet::is_listed(const HostPort& address) {
  const MutexLock lock{mutex_};
  return machine_.is_listed(address);
}

std::uint64_t ReplicaSet::served_epoch() {
  const MutexLock lock{mutex_};
  return machine_.served_epoch();
}

bool ReplicaSet::is_in_use() {
  const MutexLock lock{mutex_};
  return machine_.is_in_use();
}

WriteClaim ReplicaSet::claim() {
  const MutexLock lock{mutex_};
  return machine_.record().claim;
}

HostPort ReplicaSet::as_listed(const HostPort& address) {
  if (is_listed(address)) return address;
  for (const ListedReplica& each : listed()) {
    if (each.address.port != address.port) continue;
    const auto theirs = resolve(each.address);
    const auto ours = resolve(address);
    if (theirs && ours && *theirs == *ours) return each.address;
  }
  return address;
}

Result<std::vector<HostPort>> ReplicaSet::form(const membership::Form& how, const std::stop_token& stop) {
  membership::Finish finish = run(how, stop);
  TRY(finish.outcome);
  return std::move(finish.to_rebuild);
}

IoOutcome ReplicaSet::resolve_outcomes(const std::vector<Outcome<>>& outcomes, ChangeEffect effect) {
  membership::ResolveOutcomes request{.effect = effect};
  for (const auto& [link, result] : outcomes)
    request.entries.push_back({link->member().connection, result, link->is_lost()});
  return run(std::move(request)).outcome;
}

Result<void> ReplicaSet::drop(const Link& link, const Error& reason) {
  return run(membership::Drop{{{link->member().connection, reason.message()}}}).outcome;
}

Result<void> ReplicaSet::drop_lost() {
  membership::Drop request;
  for (const Link& link : active()->writers()) {
    if (link->is_lost()) request.failures.push_back({link->member().connection, connection_loss().message()});
  }
  return request.failures.empty() ? active()->health : run(std::move(request)).outcome.result();
}

void ReplicaSet::abandon(const Error& reason) {
  // First, so that a request that waits for a replica ends.
  for (const Link& link : active()->writers()) link->cut();
  run(membership::Abandon{reason});
}

Result<void> ReplicaSet::check_rebuild_target(const v1::ReplicaInfo& candidate, bool force) {
  const MutexLock between_requests{request_mutex_};
  const MutexLock lock{mutex_};
  return machine_.check_rebuild_target(*status_in(candidate), force);
}

Result<Link> ReplicaSet::begin_rebuild(const HostPort& address, const v1::ReplicaInfo& candidate,
                                       const v1::ReplicaInfo& member, const std::stop_token& stop) {
  v1::RebuildBeginRequest request;
  v1::ReplicaAttachRequest& attachment = *request.mutable_attach();
  attachment.set_replica_id(candidate.replica_id());
  // Under a new id, no record from before can count it as a member.
  attachment.set_new_replica_id(random_uuid());
  attachment.set_controller_id(controller_id_);
  request.set_size(member.size());
  request.set_backing_file(member.backing_file());
  request.set_backing_digest(member.backing_digest());
  {
    const MutexLock between_requests{request_mutex_};
    const MutexLock lock{mutex_};
    TRY(machine_.active().health);
    attachment.set_epoch(machine_.record().epoch);
    *request.mutable_membership() = to_message(machine_.record());
  }
  const ReplicaStatus begun = TRY(status_in(ReplicaClient{address}.until(stop).begin_rebuild(request)));
  // What it stored in an earlier life must not make it look newer than the members.
  flush_numbers.raise_to(begun.flush_number);
  Link target = TRY(links_.connect(address, begun));
  if (member.format_version() >= kJournaledFormat && target->supports_format_2())
    log_if_failed(target->client(stop).upgrade(target->attachment()).while_doing("upgrade " + target->url()));
  return target;
}

}  // namespace drover
