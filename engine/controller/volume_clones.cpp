#include "engine/controller/volume_clones.h"

#include "engine/concurrency/failover.h"
#include "engine/controller/source_choice.h"
#include "engine/rpc/controller_client.h"
#include "engine/rpc/job_status.h"
#include "sparse/base/backoff.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr BackoffPolicy kCancelBackoff{std::chrono::milliseconds{20}, std::chrono::seconds{1}};

Result<std::vector<v1::Peer>> find_sources(const v1::VolumeCloneRequest& request, const ActiveSet& ours,
                                           const std::stop_token& stop) {
  std::vector<v1::Peer> sources;
  if (request.spec().has_backup() || request.has_from_longhorn_replica()) {
    sources.emplace_back().set_address(request.spec().has_backup() ? request.spec().backup().target()
                                                                   : request.from_longhorn_replica());
    return sources;
  }
  const HostPort address = TRY(parse_host_port(request.from_controller_address()));
  const v1::VolumeInfo source = TRY(ControllerClient{address, stop}.get().while_doing("ask the source"));
  if (!request.from_volume_name().empty() && request.from_volume_name() != source.name()) {
    return fail(ErrorCode::kRefused, "the controller at {} serves the volume {}, not {}", address.text(),
                quote(source.name()), quote(request.from_volume_name()));
  }
  for (const v1::ReplicaState& replica : source.replicas()) {
    if (replica.mode() != v1::ReplicaState::RW) continue;
    if (std::ranges::count(ours.members, replica.replica_id(), &ReplicaLink::id) > 0) {
      return fail(ErrorCode::kRefused,
                  "the source and the target are the same volume; to go back, use `snapshot revert`");
    }
    sources.emplace_back().set_address(replica.address());
    sources.back().set_replica_id(replica.replica_id());
  }
  prefer(sources, request.preferred_source(), &v1::Peer::address);
  if (!sources.empty()) return sources;
  return fail(ErrorCode::kUnavailable, "the source volume {} has no healthy (RW) replica",
              quote(source.name()));
}

// Empty if there is none, which the replicas will explain.
Result<std::string> id_on_source(const v1::VolumeCloneRequest& request, const std::stop_token& stop) {
  const ControllerClient source{TRY(parse_host_port(request.from_controller_address())), stop};
  const v1::SnapshotListResponse listed = TRY(source.list_snapshots().while_doing("ask the source"));
  const auto layer = std::ranges::find(listed.layers(), request.spec().snapshot_name(), &v1::LayerInfo::name);
  return layer == listed.layers().end() ? "" : layer->id();
}

// Each target starts at another source, unless it has been given its own.
std::vector<v1::Peer> sources_for(const ReplicaLink& target, std::ptrdiff_t position,
                                  std::vector<v1::Peer> sources, const v1::VolumeCloneRequest& request) {
  std::ranges::rotate(sources, sources.begin() + position % std::ssize(sources));
  if (const auto beside = request.neighbours().find(target.url()); beside != request.neighbours().end())
    std::erase_if(sources, [&beside](const v1::Peer& each) { return each.address() != beside->second; });
  return sources;
}

bool is_same_clone(const v1::VolumeCloneRequest& left, const v1::VolumeCloneRequest& right) {
  return left.spec().snapshot_name() == right.spec().snapshot_name() &&
         left.spec().mode() == right.spec().mode() &&
         left.spec().backup().checksum() == right.spec().backup().checksum() &&
         left.from_controller_address() == right.from_controller_address() &&
         left.from_longhorn_replica() == right.from_longhorn_replica();
}

// A linked clone's snapshot has its source's id, which an earlier clone may have brought as well.
bool has_landed(const v1::ReplicaInfo& info, const v1::SnapshotCloneRequest& order) {
  const auto layer = std::ranges::find(info.layers(), order.snapshot().id(), &v1::LayerInfo::id);
  if (layer == info.layers().end()) return false;
  const auto head = std::ranges::find(info.layers(), kHeadName, &v1::LayerInfo::name);
  return order.spec().mode() != v1::CloneSpec::LINKED ||
         (!order.spec().force() && !layer->removed() && info.head_is_empty() && head != info.layers().end() &&
          head->parent() == layer->name());
}

// An error may be the source's, so the target is asked what became of the clone.
IoOutcome confirm_failure(const ReplicaLink& target, const v1::SnapshotCloneRequest& order,
                          const Error& error) {
  const v1::ReplicaInfo info = TRY(target.info());
  if (!info.failure().empty()) return Error{ErrorCode::kIo, info.failure()};
  if (has_landed(info, order)) return IoOutcome::applied();
  // Any other code would tell the caller that this volume, and not the source, is in that state.
  const ErrorCode code = error.code();
  const bool keeps_code =
      code == ErrorCode::kInvalid || code == ErrorCode::kNotFound || code == ErrorCode::kNoSpace;
  return IoOutcome::rejected({keeps_code ? code : ErrorCode::kRefused, error.message()});
}

}  // namespace

std::shared_ptr<VolumeClones::Attempt> VolumeClones::latest() {
  const MutexLock lock{mutex_};
  return latest_;
}

void VolumeClones::end_job() {
  if (const std::shared_ptr<Attempt> attempt = latest()) attempt->job->cancel();
}

Result<void> VolumeClones::export_volume(const v1::ExportSpec& spec, const std::stop_token& stop) {
  const auto active = TRY(volume_.healthy_set());
  bool is_members_fault = false;
  const auto export_from = [&](const Link& member) {
    v1::VolumeExportRequest order;
    order.set_replica_id(member->id());
    *order.mutable_spec() = spec;
    Result<void> exported = member->explain(member->client(stop).export_volume(order));
    is_members_fault = !exported && (member->is_lost() || exported.error().code() == ErrorCode::kCorrupt);
    return exported;
  };
  return with_failover(active->members, export_from,
                       {[&](const Error& /*error*/) { return !is_members_fault; }});
}

Result<void> VolumeClones::clone_members(Attempt& attempt, const std::vector<v1::Peer>& sources,
                                         const std::stop_token& stop) {
  v1::SnapshotCloneRequest order;
  *order.mutable_spec() = attempt.request.spec();
  *order.mutable_snapshot() = volume_.new_snapshot(order.spec().snapshot_name());
  order.set_from_longhorn(attempt.request.has_from_longhorn_replica());
  if (!attempt.snapshot_id.empty()) order.mutable_snapshot()->set_id(attempt.snapshot_id);
  for (const v1::Peer& source : sources) order.add_sources(source.address());
  std::sort(order.mutable_sources()->begin(), order.mutable_sources()->end());
  const auto active = volume_.replicas.active();
  TRY(active->health);
  const auto outcomes = on_each(active->members, [&](const ReplicaLink& target) -> IoOutcome {
    const auto position = std::ranges::find(active->members, &target, &Link::get) - active->members.begin();
    const std::vector<v1::Peer> candidates = sources_for(target, position, sources, attempt.request);
    if (candidates.empty())
      return IoOutcome::rejected(
          fail(ErrorCode::kRefused, "the source's replica beside {} is not healthy", target.url()));
    const FailoverRules rules{[&](const Error& error) {
                                return is_own_fault(error) || attempt.given_up || stop.stop_requested() ||
                                       target.is_lost();
                              },
                              [&] {
                                const auto status = target.client().clone_status(target.attachment());
                                return status ? status->bytes_done() : 0;
                              }};
    const Result<void> cloned = with_failover(
        candidates,
        [&](const v1::Peer& source) {
          v1::SnapshotCloneRequest own = target.addressed(order);
          own.set_to_host(target.address().host);
          own.set_from_address(source.address());
          own.set_from_replica_id(source.replica_id());
          for (const v1::Peer& helper : helpers_for(source, candidates, own.to_host()))
            *own.add_helpers() = helper;
          return target.client(stop).clone(own);
        },
        rules);
    return cloned ? IoOutcome::applied() : confirm_failure(target, order, cloned.error());
  });
  if (stop.stop_requested()) return cancelled();
  return volume_.replicas.resolve_outcomes(outcomes);
}

Result<void> VolumeClones::start(const v1::VolumeCloneRequest& request, const std::stop_token& stop) {
  TRY(check_snapshot_name(request.spec().snapshot_name()));
  std::shared_ptr<Attempt> attempt = latest();
  if (attempt && attempt->job->is_running()) {
    if (is_same_clone(attempt->request, request)) return attempt->job->wait(stop);
    return fail(ErrorCode::kRefused, "a clone of snapshot {} is already in progress",
                quote(attempt->request.spec().snapshot_name()));
  }
  const std::vector<v1::Peer> sources = TRY(find_sources(request, *TRY(volume_.healthy_set()), stop));
  const bool is_linked =
      request.spec().mode() == v1::CloneSpec::LINKED && request.has_from_controller_address();
  const std::string snapshot_id = is_linked ? TRY(id_on_source(request, stop)) : "";
  Activities::Token token = TRY(volume_.begin_change(Activity::kClone)).token;
  {
    // Waits for a scrub's repair. The next one sees the clone, and does not begin.
    const auto paused = volume_.mirror.pause();
  }
  TRY(volume_.mirror.run({BlockOperation::kFlush}));
  attempt = std::make_shared<Attempt>();
  attempt->request = request;
  attempt->snapshot_id = snapshot_id;
  MutexLock lock{mutex_};
  if (volume_.closing().stop_requested()) return cancelled();
  attempt->job = std::make_unique<Job>(
      "clone", volume_.changes,
      [this, &state = *attempt, sources, held = std::move(token)](
          Job& /*job*/, const std::stop_token& until) { return clone_members(state, sources, until); });
  const auto earlier = std::exchange(latest_, attempt);
  lock.unlock();
  return attempt->job->wait(stop);
}

Result<v1::StatusByReplica> VolumeClones::status() {
  const bool was_running = volume_.activities.has(Activity::kClone);
  v1::StatusByReplica statuses = TRY(volume_.ask_all(
      [](const ReplicaLink& member) { return member.client().clone_status(member.attachment()); }));
  for (auto& [url, status] : *statuses.mutable_replicas()) {
    // Between one source and the next.
    if (!was_running || status.state() != kJobFailed) continue;
    status.set_state(kJobInProgress);
    status.clear_error();
  }
  return statuses;
}

Result<void> VolumeClones::cancel() {
  TRY(volume_.healthy_set());
  const std::shared_ptr<Attempt> attempt = latest();
  const auto cancel_members = [this] {
    return volume_.tell_all(
        [](const ReplicaLink& member) { return member.client().cancel_clone(member.attachment()); });
  };
  if (attempt && attempt->job->is_running()) {
    attempt->given_up = true;
    // Again and again, since an order to cancel may overtake the order to clone.
    for (Backoff backoff{kCancelBackoff}; attempt->job->is_running();) {
      TRY(cancel_members());
      std::ignore = attempt->job->wait({}, monotonic_now() + backoff.next_delay());
    }
    if (attempt->job->wait())
      return fail(ErrorCode::kRefused, "the clone completed before it could be cancelled");
  }
  return cancel_members();
}

}  // namespace drover
