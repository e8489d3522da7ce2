#include "engine/controller/served_volume.h"

#include "engine/concurrency/failover.h"
#include "engine/controller/client_devices.h"
#include "engine/controller/membership_messages.h"
#include "engine/nbd/export_variants.h"
#include "engine/nbd/retrying_device.h"
#include "sparse/base/backoff.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr BackoffPolicy kElectionBackoff{std::chrono::milliseconds{50}, std::chrono::milliseconds{250}, 1.1};

Result<void> check_is_complete(const v1::ReplicaInfo& info) {
  return info.incomplete_reason().empty() ? Result<void>{}
                                          : Error{ErrorCode::kRefused, info.incomplete_reason()};
}

}  // namespace

ServedVolume::ServedVolume(ControllerOptions given, std::function<void(const HostPort&)> on_stale)
    : options{std::move(given)}, on_stale_{std::move(on_stale)} {}

Result<void> ServedVolume::start(const std::stop_token& stop) {
  const Clock::time_point began = monotonic_now();
  TRY(retry_while_unavailable(kElectionBackoff, options.quorum_timeout, stop, [&] {
    const MutexLock lock{change_mutex};
    return form({.needs_all = monotonic_now() - began < options.all_replicas_timeout}, stop);
  }));
  arbiter.begin_grace();
  return {};
}

Result<void> ServedVolume::form(const membership::Form& how, const std::stop_token& stop) {
  for (const HostPort& address : TRY(replicas.form(how, stop))) on_stale_(address);
  return {};
}

Result<void> ServedVolume::heal(std::vector<HostPort> only) {
  if (replicas.drop_lost()) return {};
  if (closing_.stop_requested()) return replicas.active()->health;
  // Their front ends replay what the election cannot vouch for.
  for (const SessionPtr& session : sessions.granted()) session->fence();
  // Requests fail at once from now on, so one drain is enough, and none has to wait for the election.
  mirror.await_requests();
  const bool has_unflushed_writes = mirror.has_unflushed_writes();
  TRY(form({.needs_unflushed_writes = has_unflushed_writes && activities.has(Activity::kClient),
            .only = std::move(only)},
           closing_.get_token()));
  if (!activities.has(Activity::kClient)) mirror.forget_unflushed_writes();
  log_info("the volume serves again");
  return {};
}

Result<std::shared_ptr<const ActiveSet>> ServedVolume::healthy_set() {
  if (!replicas.drop_lost()) {
    const MutexLock lock{change_mutex};
    TRY(heal());
  }
  auto active = replicas.active();
  TRY(active->health);
  return active;
}

Result<ChangePermit> ServedVolume::enter(Activity activity) {
  // Before a new client counts as one that was told of writes.
  TRY(healthy_set());
  return ChangePermit{TRY(activities.enter(activity)), std::unique_lock{change_mutex}};
}

Result<ChangePermit> ServedVolume::begin_change(Activity activity) {
  ChangePermit permit = TRY(enter(activity));
  TRY(replicas.set_in_use(true));
  return permit;
}

Result<ChangePermit> ServedVolume::begin_change_after_replay(Activity activity, Duration timeout) {
  // The replay needs a healthy volume, and a session needs the permit's lock.
  TRY(healthy_set());
  TRY(arbiter.await_replay(timeout));
  ChangePermit permit = TRY(begin_change(activity));
  TRY(arbiter.await_replay({}));
  return permit;
}

bool ServedVolume::is_needlessly_in_use() {
  return replicas.is_in_use() && !activities.has(Activity::kClient) && !activities.has(Activity::kClone);
}

Result<void> ServedVolume::mark_clean_if_idle() {
  if (!is_needlessly_in_use()) return {};
  TRY(mirror.run({BlockOperation::kFlush}));
  return replicas.set_in_use(false, arbiter.claim_when_idle());
}

Result<v1::ReplicaInfo> ServedVolume::member_info() {
  const auto active = replicas.active();
  TRY(active->health);
  return with_failover(active->members, std::mem_fn(&ReplicaLink::info), {.is_final = is_never_final});
}

Result<void> ServedVolume::change_all(const std::function<IoOutcome(const ReplicaLink&)>& change) {
  const auto active = replicas.active();
  TRY(active->health);
  TRY(resolve_change(on_each(active->members, change)));
  log_if_failed(flush_under_new_number());
  return {};
}

Result<void> ServedVolume::flush_under_new_number() {
  const auto active = replicas.active();
  TRY(active->health);
  const BlockRequest flush{.operation = BlockOperation::kFlush,
                           .flush_number = replicas.flush_numbers.next()};
  TRY(replicas.resolve_outcomes(
      on_each(active->writers(), [&flush](const ReplicaLink& each) { return each.device().run(flush); }),
      ChangeEffect::kNone));
  replicas.flush_numbers.note_completed(flush.flush_number);
  return {};
}

Result<void> ServedVolume::resolve_change(const std::vector<Outcome<>>& outcomes) {
  const IoOutcome verdict = replicas.resolve_outcomes(outcomes);
  if (!verdict.is_unknown()) return verdict;
  // An only member stays, and the call may still be on its way. Any later call makes it too late, and so does
  // the new epoch of an election.
  for (const auto active = replicas.active(); const Link& member : active->members) {
    if (!member->client().abort_snapshot(member->attachment())) member->cut();
  }
  std::ignore = replicas.drop_lost();
  return verdict;
}

Result<void> ServedVolume::tell_all(const std::function<Result<void>(const ReplicaLink&)>& order) {
  for (const auto& [link, result] : on_each(replicas.active()->members, order)) {
    if (!link->is_lost()) TRY(result);
  }
  return replicas.drop_lost();
}

Result<v1::StatusByReplica> ServedVolume::ask_all(
    const std::function<Result<v1::JobStatus>(const ReplicaLink&)>& question) {
  v1::StatusByReplica statuses;
  for (const auto& [link, result] : on_each(TRY(healthy_set())->members, question)) {
    if (result || !link->is_lost()) (*statuses.mutable_replicas())[link->url()] = TRY(result);
  }
  TRY(replicas.drop_lost());
  return statuses;
}

Result<std::unique_ptr<BlockDevice>> ServedVolume::open_device(const std::string& export_name) {
  const std::string variant = TRY(variant_in(export_name, options.volume.volume_name));
  ChangePermit permit = TRY(begin_change_after_replay(Activity::kClient, 2 * options.replay_grace));
  TRY(check_complete());
  auto device = make_direct_device({mirror, replicas, arbiter, std::move(permit.token)});
  return as_variant(with_source_retries(std::move(device), options.source_wait), variant);
}

Result<OpenedSession> ServedVolume::open_session(const SessionPtr& session) {
  ChangePermit permit = TRY(enter(Activity::kClient));
  TRY(arbiter.await_replay({}, session->client));
  std::atomic<bool> may_claim = true;
  TRY(tell_all([&may_claim](const ReplicaLink& member) -> Result<void> {
    const v1::ReplicaInfo info = TRY(member.info());
    if (!info.keeps_write_claim()) may_claim = false;
    return check_is_complete(info);
  }));
  SessionGrant grant = TRY(arbiter.admit(session, may_claim));
  auto device =
      make_session_device({mirror, replicas, arbiter, std::move(permit.token)}, session, grant.epoch);
  return OpenedSession{with_source_retries(std::move(device), options.source_wait), std::move(grant)};
}

Result<void> ServedVolume::check_complete() {
  return tell_all(
      [](const ReplicaLink& member) -> Result<void> { return check_is_complete(TRY(member.info())); });
}

Result<v1::VolumeInfo> ServedVolume::describe() {
  v1::VolumeInfo info;
  if (const auto healthy = healthy_set(); !healthy) info.set_fault(printable(healthy.error().message()));
  info.set_name(options.volume.volume_name);
  info.set_size(replicas.size());
  info.set_epoch(replicas.served_epoch());
  info.set_snapshot_limit(options.snapshot_limit);
  for (const ListedReplica& replica : replicas.listed()) *info.add_replicas() = to_message(replica);
  damage.describe(info);
  return info;
}

Result<void> ServedVolume::force_quorum(const v1::ReplicaAddresses& kept) {
  const MutexLock lock{change_mutex};
  const std::vector<ListedReplica> listed = replicas.listed();
  std::vector<HostPort> only;
  for (const std::string& text : kept.addresses()) {
    const HostPort& address = only.emplace_back(TRY(parse_host_port(text)));
    const auto replica = std::ranges::find(listed, address, &ListedReplica::address);
    if (replica == listed.end() || !replica->is_current)
      return fail(ErrorCode::kRefused, "{} was not a member when the volume faulted", replica_url(address));
  }
  return heal(std::move(only));
}

Result<void> ServedVolume::expand(const v1::VolumeExpandRequest& request) {
  TRY(check_volume_size(request.size()));
  const ChangePermit permit = TRY(begin_change(Activity::kExpand));
  TRY(check_complete());
  const WriteThrottle::Hold slowed = TRY(mirror.drain());
  TRY(mirror.run({BlockOperation::kFlush}));  // Leaves little to sync during each replica's own pause.
  v1::ReplicaExpandRequest order;
  order.set_size(request.size());
  // Requests go on meanwhile, since they lie within the old size, where nothing changes.
  TRY(change_all(
      [&order](const ReplicaLink& member) { return member.client().expand(member.addressed(order)); }));
  replicas.notify(membership::Expanded{request.size()});
  // A front end learns the size in its handshake.
  for (const SessionPtr& session : sessions.granted()) session->hang_up();
  return {};
}

v1::NewSnapshot ServedVolume::new_snapshot(const std::string& name) const {
  v1::NewSnapshot snapshot;
  snapshot.set_id(random_uuid());
  snapshot.set_name(name.empty() ? snapshot.id() : name);
  snapshot.set_created(utc_timestamp());
  snapshot.set_source("vol://" + options.volume.volume_name);
  snapshot.set_limit(options.snapshot_limit);
  return snapshot;
}

}  // namespace drover
