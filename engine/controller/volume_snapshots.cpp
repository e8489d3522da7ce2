#include "engine/controller/volume_snapshots.h"

#include "engine/concurrency/failover.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/transfer/pause_point.h"

namespace drover {
namespace {

// A manager repeats a snapshot that is refused, and has other work for the volume meanwhile.
constexpr Duration kReplayWait = std::chrono::seconds{1};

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

Result<void> VolumeSnapshots::check_all_healthy() {
  for (const ListedReplica& state : volume_.replicas.listed()) {
    if (state.mode != ListedReplica::Mode::kFailed) continue;
    return fail(ErrorCode::kRefused,
                "the replica {} is unhealthy: {}; bring it back, remove it, or pass --skip-unhealthy",
                replica_url(state.address), state.reason);
  }
  return {};
}

void VolumeSnapshots::abort() {
  on_each(volume_.replicas.active()->writers(),
          [](const ReplicaLink& each) { return each.client().abort_snapshot(each.attachment()); });
}

Result<void> VolumeSnapshots::prepare(const v1::NewSnapshot& snapshot, bool strict) {
  v1::SnapshotPrepareRequest order;
  *order.mutable_snapshot() = snapshot;
  const auto active = volume_.replicas.active();
  TRY(active->health);
  const auto outcomes = on_each(active->writers(), [&](const ReplicaLink& each) {
    return each.client().prepare_snapshot(each.addressed(order));
  });
  Result<void> prepared = strict ? summarise(outcomes)
                                 : volume_.replicas.resolve_outcomes(outcomes, ChangeEffect::kNone).result();
  if (!prepared) abort();
  return prepared;
}

Result<void> VolumeSnapshots::commit(const v1::NewSnapshot& snapshot, bool strict) {
  // The heads are then durable and equal, so an election can finish a commit that reaches only some members.
  Result<void> ready = volume_.flush_under_new_number();
  const auto active = volume_.replicas.active();
  if (ready) ready = active->health && strict ? check_all_healthy() : active->health;
  if (!ready) {
    abort();
    return ready;
  }
  v1::SnapshotCommitRequest order;
  order.set_snapshot_id(snapshot.id());
  const auto outcomes = on_each(active->writers(), [&](const ReplicaLink& each) {
    return each.client().commit_snapshot(each.addressed(order));
  });
  if (const Result<void> resolved = volume_.resolve_change(outcomes); !resolved) {
    return volume_.replicas.active()->health
               ? resolved
               : resolved.error().while_doing(
                     "only `snapshot ls` can tell, later, whether the snapshot was taken");
  }
  Result<void> committed = strict ? summarise(outcomes) : Result<void>{};
  if (committed) return {};
  const auto withdraw = [&](const ReplicaLink& each) {
    return each.client().remove_snapshot(each.addressed(order_for(snapshot.name())));
  };
  TRY(volume_.resolve_change(on_each(volume_.replicas.active()->writers(), withdraw)));
  return committed;
}

Result<v1::SnapshotCreateResponse> VolumeSnapshots::create(const v1::SnapshotCreateRequest& request) {
  v1::NewSnapshot snapshot = volume_.new_snapshot(request.name());
  *snapshot.mutable_labels() = request.labels();
  const bool strict = !request.skip_unhealthy();
  const ChangePermit permit = TRY(volume_.begin_change_after_replay(Activity::kSnapshot, kReplayWait));
  if (strict) TRY(check_all_healthy());
  TRY(volume_.check_complete());
  if (volume_.replicas.active()->rebuilding) {
    // Freeing the name would rename a layer that is being copied.
    const v1::ReplicaInfo info = TRY(volume_.member_info());
    const auto namesake = std::ranges::find(info.layers(), snapshot.name(), &v1::LayerInfo::name);
    if (namesake != info.layers().end() && namesake->removed()) {
      return fail(ErrorCode::kRefused, "a removed snapshot keeps the name {} until the rebuild has ended",
                  quote(snapshot.name()));
    }
  }
  const WriteThrottle::Hold slowed = TRY(volume_.mirror.drain());
  if (strict) TRY(check_all_healthy());  // A replica that fails a flush is dropped.
  TRY(prepare(snapshot, strict));
  const Clock::time_point began = monotonic_now();
  {
    const auto paused = volume_.mirror.pause();
    log_if_failed(pause_point("snapshot", 0, volume_.closing()));
    TRY(commit(snapshot, strict));
  }

  v1::SnapshotCreateResponse response;
  response.set_pause_microseconds(
      std::chrono::duration_cast<std::chrono::microseconds>(monotonic_now() - began).count());
  log_if_failed(volume_.flush_under_new_number());
  response.set_name(snapshot.name());
  response.set_id(snapshot.id());
  response.set_created(snapshot.created());
  const std::vector<Link> writers = volume_.replicas.active()->writers();
  for (const ListedReplica& state : volume_.replicas.listed()) {
    v1::SnapshotCreateResponse::Replica& replica = *response.add_replicas();
    replica.set_address(replica_url(state.address));
    replica.set_taken(std::ranges::count(writers, state.address, &ReplicaLink::address) > 0);
    if (!replica.taken()) replica.set_reason(printable(state.reason));
  }
  return response;
}

Result<v1::SnapshotListResponse> VolumeSnapshots::list() {
  TRY(volume_.healthy_set());
  v1::SnapshotListResponse listed;
  *listed.mutable_layers() = TRY(volume_.member_info()).layers();
  return listed;
}

Result<v1::ExtentsPage> VolumeSnapshots::extents(v1::ExtentsQuery query) {
  const auto active = TRY(volume_.healthy_set());
  return with_failover(active->members, [&query](const Link& member) {
    query.set_replica_id(member->id());
    return member->client().snapshot_extents(query);
  });
}

Result<void> VolumeSnapshots::revert(const v1::SnapshotName& snapshot) {
  const ChangePermit permit = TRY(volume_.begin_change_after_replay(Activity::kRevert, kReplayWait));
  TRY(volume_.check_complete());
  TRY(volume_.arbiter.replace_content());
  // A scrub must not take the members that have yet to revert for the majority.
  const auto paused = volume_.mirror.pause();
  return volume_.change_all([&](const ReplicaLink& member) {
    return member.client().revert(member.addressed(order_for(snapshot.name())));
  });
}

Result<void> VolumeSnapshots::remove(const v1::SnapshotName& snapshot) {
  TRY(check_snapshot_name(snapshot.name()));
  const ChangePermit permit = TRY(volume_.begin_change(Activity::kRemove));
  TRY(volume_.check_complete());
  const v1::ReplicaInfo info = TRY(volume_.member_info());
  if (std::ranges::count(info.layers(), snapshot.name(), &v1::LayerInfo::name) == 0) {
    return fail(ErrorCode::kNotFound, "snapshot {} not found", quote(snapshot.name()));
  }
  return volume_.change_all([&](const ReplicaLink& member) {
    return member.client().remove_snapshot(member.addressed(order_for(snapshot.name())));
  });
}

Result<void> VolumeSnapshots::purge() {
  TRY(volume_.healthy_set());
  const Activities::Token token = TRY(volume_.activities.enter(Activity::kPurge));
  return volume_.tell_all(
      [](const ReplicaLink& member) { return member.client().purge(member.attachment()); });
}

Result<v1::StatusByReplica> VolumeSnapshots::purge_status() {
  return volume_.ask_all(
      [](const ReplicaLink& member) { return member.client().purge_status(member.attachment()); });
}

}  // namespace drover
