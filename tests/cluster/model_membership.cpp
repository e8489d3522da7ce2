#include "tests/cluster/model_membership.h"

#include "sparse/base/random.h"

namespace drover {
namespace {

using State = v1::ReplicaState;

std::string url_of(const std::string& address) {
  return address.starts_with("tcp://") ? address : "tcp://" + address;
}

}  // namespace

ModelMembership::ModelMembership(ModelWorld& world, const v1::ProcessSpec& spec, ChangeSignal& changes)
    : world_{world},
      spec_{spec},
      changes_{changes},
      epoch_{spec.controller().generation() << 32U},
      least_epoch_{spec.controller().least_epoch()} {
  for (const std::string& address : spec.controller().replicas()) entries_[url_of(address)];
}

Result<void> ModelMembership::start() {
  TRY(elect(!spec_.controller().salvage()));
  world_.note_replica_change();
  return {};
}

void ModelMembership::halt() {
  entries_.clear();
  fault_ = "it has stopped";
}

bool ModelMembership::is_linked(const Entry& entry) const {
  return entry.link && !entry.link->has_ended && entry.link->replica->controller_id == spec_.name();
}

void ModelMembership::attach(ModelReplica& replica) const {
  replica.epoch = epoch_;
  replica.controller_id = spec_.name();
}

void ModelMembership::record_members() {
  ModelReplica::Membership record{volume_id_, epoch_, ++sequence_};
  for (auto& [url, entry] : entries_) {
    entry.is_current = entry.mode == State::RW;
    if (entry.is_current) record.members.insert(entry.link->replica->id);
  }
  for (const Link& member : members()) member->replica->membership = record;
  changes_.notify();
}

Result<void> ModelMembership::elect(bool needs_majority) {
  std::map<std::string, Link> reachable;
  ModelReplica::Membership newest;
  for (const auto& [url, entry] : entries_) {
    const Link link = world_.replica_at(url);
    if (!link || !link->replica->id.starts_with(spec_.controller().volume() + "-")) continue;
    if (link->replica->epoch >> 32U > epoch_ >> 32U)
      return fail(ErrorCode::kRefused, "a later controller has the volume");
    const ModelReplica::Membership& record = (reachable[url] = link)->replica->membership;
    if (std::tie(record.epoch, record.sequence) > std::tie(newest.epoch, newest.sequence)) newest = record;
  }
  if (newest.epoch < least_epoch_) return fail(ErrorCode::kUnavailable, "all reachable replicas are stale");
  const bool is_first = newest.members.empty();
  std::erase_if(reachable, [&](const auto& each) {
    const ModelReplica& replica = *each.second->replica;
    return !is_first &&
           (!newest.members.contains(replica.id) || replica.membership.volume_id != newest.volume_id);
  });
  if (reachable.empty() || (needs_majority && 2 * reachable.size() <= newest.members.size()))
    return fail(ErrorCode::kUnavailable, "no majority of the members is reachable");

  volume_id_ = is_first ? random_uuid() : newest.volume_id;
  least_epoch_ = ++epoch_;
  for (auto& [url, entry] : entries_) {
    entry = reachable.contains(url) ? Entry{State::RW, reachable.at(url)} : Entry{};
    if (entry.link) attach(*entry.link->replica);
  }
  fault_.clear();
  record_members();
  return {};
}

void ModelMembership::follow_replicas() {
  if (!fault_.empty()) return void(std::ignore = elect(true));
  const std::size_t before = members().size();
  bool has_lost = false;
  for (auto& [url, entry] : entries_) {
    if (entry.mode == State::ERR || is_linked(entry)) continue;
    entry.mode = State::ERR;
    has_lost = true;
  }
  if (!has_lost) return;
  if (2 * members().size() >= before) return record_members();
  for (auto& [url, entry] : entries_) entry.mode = State::ERR;
  fault_ = "too few members are left";
  changes_.notify();
}

Result<void> ModelMembership::force_quorum(const v1::ReplicaAddresses& kept) {
  if (fault_.empty()) return {};
  const std::map<std::string, Entry> earlier = entries_;
  std::erase_if(entries_, [&kept](const auto& each) {
    return !each.second.is_current || std::ranges::count(kept.addresses(), each.first, url_of) == 0;
  });
  Result<void> elected = elect(false);
  for (const auto& [url, entry] : earlier) entries_.try_emplace(url, elected ? Entry{} : entry);
  return elected;
}

Result<void> ModelMembership::remove(const std::string& address) {
  TRY(check_serving());
  const auto found = entries_.find(url_of(address));
  if (found == entries_.end()) return {};
  if (found->second.mode == State::RW && members().size() == 1)
    return fail(ErrorCode::kRefused, "it is the last member");
  entries_.erase(found);
  record_members();
  return {};
}

Result<ModelMembership::Link> ModelMembership::begin_rebuild(const std::string& address) {
  TRY(check_serving());
  Link target = world_.replica_at(address);
  if (!target) return fail(ErrorCode::kUnavailable, "no replica answers at {}", address);
  ModelReplica& replica = *target->replica;
  if (replica.epoch >> 32U > epoch_ >> 32U)
    return fail(ErrorCode::kRefused, "a later controller has the replica");
  if (!replica.membership.volume_id.empty() && replica.membership.volume_id != volume_id_)
    return fail(ErrorCode::kRefused, "it is another volume's");
  Entry& entry = entries_[url_of(address)];
  if (entry.mode != State::ERR) return entry.link;
  entry = {State::WO, target};
  attach(replica);
  replica.is_whole = false;
  replica.membership = {volume_id_};
  changes_.notify();
  return target;
}

Result<void> ModelMembership::finish_rebuild(const std::string& address, const Link& target) {
  TRY(check_serving());
  const auto found = entries_.find(url_of(address));
  if (found == entries_.end() || found->second.mode == State::ERR || found->second.link != target)
    return fail(ErrorCode::kUnavailable, "the rebuild's target was lost");
  target->replica->tree = tree();
  target->replica->is_written = members().front()->replica->is_written;
  target->replica->is_whole = true;
  found->second.mode = State::RW;
  record_members();
  return {};
}

Result<void> ModelMembership::check_serving() const {
  return fault_.empty() ? Result<void>{} : Error{ErrorCode::kUnavailable, fault_};
}

std::vector<ModelMembership::Link> ModelMembership::members() const {
  std::vector<Link> links;
  for (const auto& [url, entry] : entries_) {
    if (entry.mode == State::RW) links.push_back(entry.link);
  }
  return links;
}

void ModelMembership::change(const std::function<void(ModelReplica&)>& edit) {
  for (const Link& member : members()) edit(*member->replica);
  changes_.notify();
}

bool ModelMembership::is_rebuilding() const {
  return std::ranges::any_of(entries_, [](const auto& each) { return each.second.mode == State::WO; });
}

void ModelMembership::describe(v1::VolumeInfo& info) const {
  info.set_fault(fault_);
  info.set_epoch(epoch_);
  for (const auto& [url, entry] : entries_) {
    State& state = *info.add_replicas();
    state.set_address(url);
    state.set_mode(entry.mode);
    state.set_current(entry.is_current);
  }
}

}  // namespace drover
