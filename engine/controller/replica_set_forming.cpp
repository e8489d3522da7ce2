// Taking replicas into a set: all of them at its start, and one for a rebuild.

#include <algorithm>

#include "engine/controller/replica_set.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using Role = Seat::Role;

// What an operator has chosen outranks the replicas that were given up, should they come back.
constexpr std::uint64_t kSalvageEpochs = 1'000'000;
constexpr int kGenerationShift = 32;

bool is_attached(const Seat& seat) { return seat.votes || seat.role == Role::kMember; }

}  // namespace

Result<std::vector<Candidate>> ReplicaSet::canvass(const std::vector<HostPort>& only,
                                                   const std::stop_token& stop) {
  MutexLock lock{state_mutex_};
  const std::vector<Listed> listed = listed_;
  lock.unlock();
  std::vector<Candidate> candidates = in_parallel(listed, [&](const Listed& each) {
    if (!only.empty() && std::ranges::count(only, each.address) == 0)
      return Candidate{each.address, fail(ErrorCode::kUnavailable, "it has been given up")};
    return Candidate{each.address, ReplicaClient{each.address}.until(stop).get(timeout_)};
  });
  if (!needs_digests(candidates)) return candidates;
  const auto digests = in_parallel(candidates, [&stop](const Candidate& each) -> Result<std::string> {
    if (!each.info || is_blank(*each.info)) return "";
    v1::ContentDigestRequest request;
    request.set_replica_id(each.info->replica_id());
    return TRY(ReplicaClient{each.address}.until(stop).content_digest(request)).checksum();
  });
  for (std::size_t index = 0; index < candidates.size(); ++index)
    candidates[index].digest = TRY(digests[index]);
  return candidates;
}

Result<void> ReplicaSet::raise_epoch(const std::vector<Candidate>& candidates, const Election& election) {
  for (std::size_t index = 0; index < candidates.size(); ++index) {
    if (election.seats[index].role != Role::kLeftOut || election.seats[index].votes)
      epoch_ =
          std::max({epoch_, candidates[index].info->epoch(), candidates[index].info->membership().epoch()});
  }
  epoch_ = std::max(epoch_, rules_.generation << kGenerationShift);
  epoch_ += rules_.salvage && rules_.generation == 0 ? kSalvageEpochs : 1;
  if (rules_.generation == 0 || epoch_ >> kGenerationShift == rules_.generation) return {};
  return fail(ErrorCode::kDenied,
              "a controller of generation {} has taken over the volume, and this one is of {}",
              epoch_ >> kGenerationShift, rules_.generation);
}

void ReplicaSet::attach(std::vector<Candidate>& candidates, const Election& election,
                        const std::stop_token& stop) {
  candidates = in_parallel(candidates, [&](const Candidate& each) {
    if (!is_attached(election.seats[&each - candidates.data()])) return each;
    v1::ReplicaAttachRequest request;
    request.set_replica_id(each.info->replica_id());
    request.set_epoch(epoch_);
    request.set_controller_id(controller_id_);
    const auto is_twin = [&each](const Candidate& other) {
      return other.info && other.info->replica_id() == each.info->replica_id();
    };
    if (each.info->membership().volume_id().empty() && std::ranges::count_if(candidates, is_twin) > 1)
      request.set_new_replica_id(random_uuid());
    return Candidate{each.address, ReplicaClient{each.address}.until(stop).attach(request, 3 * timeout_),
                     each.digest};
  });
}

// A start that got no further than attaching some replica outside the set shows nothing.
bool ReplicaSet::shows_successor(const v1::ReplicaInfo& replica) const {
  if (served_epoch_ == 0 || replica.membership().volume_id() != rules_.volume_id ||
      replica.controller_id() == controller_id_ || replica.epoch() < served_epoch_)
    return false;
  const auto has_it = [&replica](const ReplicaIds& set) {
    return std::ranges::count(set, replica.replica_id()) > 0;
  };
  return std::ranges::any_of(sets_, has_it) || (replica.membership().epoch() > served_epoch_ &&
                                                replica.membership().volume_name() == rules_.volume_name);
}

// Gives a link, or null, for each. One that cannot be used is marked, so that the election passes over it.
std::vector<Link> ReplicaSet::connect_attached(std::vector<Candidate>& candidates) {
  return in_parallel(candidates, [&](const Candidate& each) -> Link {
    Result<v1::ReplicaInfo>& info = candidates[&each - candidates.data()].info;
    if (!info || info->controller_id() != controller_id_ || info->epoch() != epoch_) return nullptr;
    const Result<Link> link = connect(each.address, *info);
    if (!link) {
      info = link.error();
      return nullptr;
    }
    // Whatever members hold must be durable before they are recorded as alike.
    const Result<void> flushed = (*link)->device().run({BlockOperation::kFlush});
    if (!flushed && flushed.error().code() == ErrorCode::kNoSpace) {
      in_use_ = true;
    } else if (!flushed && info->failure().empty()) {
      info->set_failure("it cannot flush: " + flushed.error().message());
    }
    return *link;
  });
}

Result<void> ReplicaSet::seat(const std::vector<Candidate>& candidates, const std::vector<Link>& links,
                              const Election& election) {
  std::vector<Link> members;
  std::vector<Link> witnesses;
  replaceable_.clear();
  for (std::size_t index = 0; index < candidates.size(); ++index) {
    const Seat& seat = election.seats[index];
    note_reason(candidates[index].address, seat.reason);
    if (seat.role == Role::kToRebuild) replaceable_.insert(candidates[index].info->instance_id());
    if (!is_attached(seat)) continue;
    // What a replica said before it was attached may be out of date.
    if (!links[index])
      return fail(ErrorCode::kUnavailable, "the replicas changed while they were being attached");
    (seat.role == Role::kMember ? members : witnesses).push_back(links[index]);
  }
  rules_.volume_id = election.volume_id.empty() ? random_uuid() : election.volume_id;
  sets_ = rules_.salvage ? std::vector<ReplicaIds>{} : election.earlier_sets;
  size_ = candidates[election.leader].info->size();
  return commit(std::move(members), std::move(witnesses));
}

Result<std::vector<HostPort>> ReplicaSet::form(const Forming& how, const std::stop_token& stop) {
  const MutexLock changing{change_mutex_};
  const auto form_once = [&]() -> Result<std::vector<HostPort>> {
    std::vector<Candidate> candidates = TRY(canvass(how.only, stop));
    for (const auto& [address, info, digest] : candidates) {
      if (!info && how.needs_all) return Error{ErrorCode::kUnavailable, info.error().message()};
      if (info && shows_successor(*info)) {
        return fail(ErrorCode::kDenied, "another controller has taken over the volume");
      }
    }
    const auto decide = [&]() -> Result<Election> {
      Election election = TRY(elect(candidates, rules_));
      if (!how.needs_unflushed_writes ||
          rules_.trusted_instances.contains(candidates[election.leader].info->instance_id()))
        return election;
      // A later flush would succeed, and tell a client that writes are safe which a crash has lost.
      return fail(ErrorCode::kUnavailable,
                  "the replicas were lost with unflushed writes; the volume recovers once its clients have "
                  "disconnected");
    };
    const Election expected = TRY(decide());
    TRY(raise_epoch(candidates, expected));
    attach(candidates, expected, stop);
    const std::vector<Link> links = connect_attached(candidates);
    const Election election = TRY(decide());
    TRY(seat(candidates, links, election));
    std::vector<HostPort> to_rebuild;
    for (std::size_t index = 0; index < candidates.size(); ++index) {
      const Seat& seat = election.seats[index];
      if (seat.role != Role::kMember)
        log_warning("the replica {} does not serve: {}", replica_url(candidates[index].address), seat.reason);
      if (seat.role == Role::kToRebuild) to_rebuild.push_back(candidates[index].address);
    }
    return to_rebuild;
  };
  const bool is_salvage = std::exchange(rules_.salvage, rules_.salvage || !how.only.empty());
  auto formed = form_once();
  rules_.salvage = is_salvage;
  if (!formed) return fault(formed.error());
  rules_.salvage = false;
  served_epoch_ = rules_.least_epoch = epoch_;
  return formed;
}

Result<void> ReplicaSet::check_newcomer(const v1::ReplicaInfo& candidate, bool force) {
  const MutexLock changing{change_mutex_};
  TRY(roster()->health);
  for (const Link& member : roster()->members) {
    if (member->instance_id() == candidate.instance_id())
      return fail(ErrorCode::kRefused, "it is the same replica as {}", member->url());
  }
  if (!candidate.failure().empty()) return Error{ErrorCode::kRefused, candidate.failure()};
  const v1::MembershipRecord& record = candidate.membership();
  if (record.volume_id() == rules_.volume_id) return {};
  if (!record.volume_id().empty())
    return fail(ErrorCode::kRefused, "it belongs to another volume, {}", quote(record.volume_name()));
  if (!is_blank(candidate) && !force && !replaceable_.contains(candidate.instance_id()))
    return fail(ErrorCode::kRefused, "it already holds data; --force replaces that");
  if (candidate.size() <= size_) return {};
  return fail(ErrorCode::kRefused, "it has {} bytes, which is larger than the volume's {}", candidate.size(),
              size_.load());
}

Result<Link> ReplicaSet::begin_rebuild(const HostPort& address, const v1::ReplicaInfo& candidate,
                                       const v1::ReplicaInfo& member, const std::stop_token& stop) {
  v1::RebuildBeginRequest request;
  v1::ReplicaAttachRequest& attach = *request.mutable_attach();
  attach.set_replica_id(candidate.replica_id());
  // Under a new id, no record from before can count it as a member.
  attach.set_new_replica_id(random_uuid());
  attach.set_controller_id(controller_id_);
  request.set_size(member.size());
  request.set_backing_file(member.backing_file());
  request.set_backing_digest(member.backing_digest());
  {
    const MutexLock changing{change_mutex_};
    TRY(roster()->health);
    attach.set_epoch(epoch_);
    *request.mutable_membership() = record_;
  }
  return connect(address, TRY(ReplicaClient{address}.until(stop).begin_rebuild(request)));
}

}  // namespace drover
