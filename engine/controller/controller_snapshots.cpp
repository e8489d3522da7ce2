// Taking, listing, reverting to and removing a volume's snapshots.

#include "engine/controller/controller.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// What every replica says alike is about the volume. Anything else is told by replica.
Result<void> summarise(const std::vector<Outcome<>>& outcomes) {
  const auto first = std::ranges::find_if(outcomes, [](const Outcome<>& each) { return !each.result; });
  if (first == outcomes.end()) return {};
  const Error& error = first->result.error();
  std::string list;
  bool alike = true;
  for (const auto& [link, result] : outcomes) {
    alike &= !result && result.error().message() == error.message();
    list += fmt::format("; {}: {}", link->url(), result ? "no fault" : result.error().message());
  }
  return alike
             ? error
             : fail(error.code(), "the snapshot is kept on no replica, since not all could take it{}", list);
}

v1::SnapshotOrder order_for(const std::string& snapshot) {
  v1::SnapshotOrder order;
  order.set_snapshot_name(snapshot);
  return order;
}

}  // namespace

v1::NewSnapshot Controller::new_snapshot(const std::string& name) const {
  v1::NewSnapshot snapshot;
  snapshot.set_id(random_uuid());
  snapshot.set_name(name.empty() ? snapshot.id() : name);
  snapshot.set_created(utc_timestamp());
  snapshot.set_source("vol://" + options_.volume.volume_name);
  snapshot.set_limit(options_.snapshot_limit);
  return snapshot;
}

Result<void> Controller::check_all_healthy() {
  for (const v1::ReplicaState& state : replicas_.states()) {
    if (state.mode() != v1::ReplicaState::ERR) continue;
    return fail(ErrorCode::kRefused,
                "the replica {} is unhealthy: {}; bring it back, remove it, or pass --skip-unhealthy",
                state.address(), state.reason());
  }
  return {};
}

void Controller::abort_snapshot() {
  on_each(replicas_.roster()->writers(),
          [](const ReplicaLink& each) { return each.client().abort_snapshot(each.attachment()); });
}

Result<void> Controller::prepare_snapshot(const v1::NewSnapshot& snapshot, bool strict) {
  v1::SnapshotPrepareRequest order;
  *order.mutable_snapshot() = snapshot;
  const auto roster = replicas_.roster();
  TRY(roster->health);
  const auto outcomes = on_each(roster->writers(), [&](const ReplicaLink& each) {
    return each.client().prepare_snapshot(each.addressed(order));
  });
  Result<void> prepared =
      strict ? summarise(outcomes) : replicas_.settle(outcomes, ReplicaSet::Effect::kNone);
  if (!prepared) abort_snapshot();
  return prepared;
}

// While I/O is paused.
Result<void> Controller::commit_snapshot(const v1::NewSnapshot& snapshot, bool strict) {
  const auto roster = replicas_.roster();
  if (auto ready = roster->health && strict ? check_all_healthy() : roster->health; !ready) {
    abort_snapshot();
    return ready;
  }
  v1::SnapshotCommitRequest order;
  order.set_snapshot_id(snapshot.id());
  const auto outcomes = on_each(roster->writers(), [&](const ReplicaLink& each) {
    return each.client().commit_snapshot(each.addressed(order));
  });
  if (auto settled = replicas_.settle(outcomes); !settled) {
    return replicas_.roster()->health
               ? settled
               : settled.error().while_doing(
                     "only `snapshot ls` can tell, later, whether the snapshot was taken");
  }
  Result<void> committed = strict ? summarise(outcomes) : Result<void>{};
  if (committed) return {};
  const auto withdraw = [&](const ReplicaLink& each) {
    return each.client().remove_snapshot(each.addressed(order_for(snapshot.name())));
  };
  TRY(replicas_.settle(on_each(replicas_.roster()->writers(), withdraw)));
  return committed;
}

Result<v1::SnapshotCreateResponse> Controller::create_snapshot(const v1::SnapshotCreateRequest& request) {
  v1::NewSnapshot snapshot = new_snapshot(request.name());
  *snapshot.mutable_labels() = request.labels();
  const bool strict = !request.skip_unhealthy();
  const Turn turn = TRY(take_turn(Activity::kSnapshot));
  if (strict) TRY(check_all_healthy());
  TRY(check_complete());
  if (replicas_.roster()->newcomer) {
    // Freeing the name would rename a layer that is being copied.
    const v1::ReplicaInfo info = TRY(member_info());
    const auto namesake = std::ranges::find(info.layers(), snapshot.name(), &v1::LayerInfo::name);
    if (namesake != info.layers().end() && namesake->removed()) {
      return fail(ErrorCode::kRefused, "a removed snapshot keeps the name {} until the rebuild has ended",
                  quote(snapshot.name()));
    }
  }
  const WriteBrake::Hold slowed = TRY(mirror_.drain());
  if (strict) TRY(check_all_healthy());  // A replica that fails a flush is dropped.
  TRY(prepare_snapshot(snapshot, strict));
  const Clock::time_point began = monotonic_now();
  {
    const auto paused = mirror_.pause();
    TRY(commit_snapshot(snapshot, strict));
  }

  v1::SnapshotCreateResponse response;
  response.set_pause_microseconds(
      std::chrono::duration_cast<std::chrono::microseconds>(monotonic_now() - began).count());
  response.set_name(snapshot.name());
  response.set_id(snapshot.id());
  response.set_created(snapshot.created());
  const std::vector<Link> writers = replicas_.roster()->writers();
  for (const v1::ReplicaState& state : replicas_.states()) {
    v1::SnapshotCreateResponse::Replica& replica = *response.add_replicas();
    replica.set_address(state.address());
    replica.set_taken(std::ranges::count(writers, state.address(), &ReplicaLink::url) > 0);
    if (!replica.taken()) replica.set_reason(printable(state.reason()));
  }
  return response;
}

Result<v1::SnapshotListResponse> Controller::list_snapshots() {
  TRY(healthy_roster());
  v1::SnapshotListResponse listed;
  *listed.mutable_layers() = TRY(member_info()).layers();
  return listed;
}

Result<v1::ExtentsPage> Controller::snapshot_extents(v1::ExtentsQuery query) {
  Result<v1::ExtentsPage> page = ReplicaLink::loss();
  for (const auto roster = TRY(healthy_roster()); const Link& member : roster->members) {
    query.set_replica_id(member->id());
    if (!page) page = member->client().snapshot_extents(query);
  }
  return page;
}

Result<void> Controller::revert(const v1::SnapshotName& snapshot) {
  const Turn turn = TRY(take_turn(Activity::kRevert));
  TRY(check_complete());
  return change_all([&](const ReplicaLink& member) {
    return member.client().revert(member.addressed(order_for(snapshot.name())));
  });
}

Result<void> Controller::remove_snapshot(const v1::SnapshotName& snapshot) {
  TRY(check_snapshot_name(snapshot.name()));
  const Turn turn = TRY(take_turn(Activity::kRemove));
  TRY(check_complete());
  const v1::ReplicaInfo info = TRY(member_info());
  if (std::ranges::count(info.layers(), snapshot.name(), &v1::LayerInfo::name) == 0) {
    return fail(ErrorCode::kNotFound, "snapshot {} not found", quote(snapshot.name()));
  }
  return change_all([&](const ReplicaLink& member) {
    return member.client().remove_snapshot(member.addressed(order_for(snapshot.name())));
  });
}

Result<void> Controller::purge() {
  TRY(healthy_roster());
  const Activities::Ticket ticket = TRY(activities_.enter(Activity::kPurge));
  return tell_all([](const ReplicaLink& member) { return member.client().purge(member.attachment()); });
}

Result<v1::StatusByReplica> Controller::purge_status() {
  return ask_all([](const ReplicaLink& member) { return member.client().purge_status(member.attachment()); });
}

}  // namespace drover
