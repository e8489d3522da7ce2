// A volume as the source and as the target of a clone.

#include "engine/controller/controller.h"
#include "engine/controller/failover.h"
#include "engine/rpc/controller_client.h"
#include "engine/rpc/job_status.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kCancelRetryPause = std::chrono::milliseconds{20};

Result<std::vector<v1::Peer>> find_sources(const v1::VolumeCloneRequest& request, const Roster& ours,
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
Result<void> confirm_failure(const ReplicaLink& target, const v1::SnapshotCloneRequest& order,
                             const Error& error) {
  const v1::ReplicaInfo info = TRY(target.info());
  if (!info.failure().empty()) return Error{ErrorCode::kIo, info.failure()};
  if (has_landed(info, order)) return {};
  const ErrorCode code = error.code();
  const bool is_refusal =
      code == ErrorCode::kInvalid || code == ErrorCode::kNotFound || code == ErrorCode::kNoSpace;
  return Error{is_refusal ? code : ErrorCode::kRefused, error.message()};
}

}  // namespace

Result<void> Controller::export_volume(const v1::ExportSpec& spec, const std::stop_token& stop) {
  Result<void> outcome;
  for (const auto roster = TRY(healthy_roster()); const Link& member : roster->members) {
    v1::VolumeExportRequest order;
    order.set_replica_id(member->id());
    *order.mutable_spec() = spec;
    outcome = member->explain(member->client(stop).export_volume(order));
    if (outcome || (!member->is_lost() && outcome.error().code() != ErrorCode::kCorrupt)) break;
  }
  return outcome;
}

Result<void> Controller::run_clone(CloneRun& run, const std::vector<v1::Peer>& sources,
                                   const std::stop_token& stop) {
  v1::SnapshotCloneRequest order;
  *order.mutable_spec() = run.request.spec();
  *order.mutable_snapshot() = new_snapshot(order.spec().snapshot_name());
  order.set_from_longhorn(run.request.has_from_longhorn_replica());
  if (!run.snapshot_id.empty()) order.mutable_snapshot()->set_id(run.snapshot_id);
  for (const v1::Peer& source : sources) order.add_sources(source.address());
  std::sort(order.mutable_sources()->begin(), order.mutable_sources()->end());
  const auto roster = replicas_.roster();
  TRY(roster->health);
  const auto outcomes = on_each(roster->members, [&](const ReplicaLink& target) -> Result<void> {
    const auto position = std::ranges::find(roster->members, &target, &Link::get) - roster->members.begin();
    const std::vector<v1::Peer> turns = sources_for(target, position, sources, run.request);
    if (turns.empty())
      return fail(ErrorCode::kRefused, "the source's replica beside {} is not healthy", target.url());
    const Failover failover{[&] { return run.given_up || stop.stop_requested() || target.is_lost(); },
                            [&] {
                              const auto status = target.client().clone_status(target.attachment());
                              return status ? status->bytes_done() : 0;
                            }};
    const Result<void> cloned = from_any(turns, failover, [&](const v1::Peer& source) {
      v1::SnapshotCloneRequest own = target.addressed(order);
      own.set_to_host(target.address().host);
      own.set_from_address(source.address());
      own.set_from_replica_id(source.replica_id());
      for (const v1::Peer& helper : helpers_for(source, turns, own.to_host())) *own.add_helpers() = helper;
      return target.client(stop).clone(own);
    });
    return cloned ? cloned : confirm_failure(target, order, cloned.error());
  });
  if (stop.stop_requested()) return cancelled();
  return replicas_.settle(outcomes);
}

Result<void> Controller::clone(const v1::VolumeCloneRequest& request, const std::stop_token& stop) {
  TRY(check_snapshot_name(request.spec().snapshot_name()));
  MutexLock lock{jobs_mutex_};
  std::shared_ptr<CloneRun> run = clone_;
  lock.unlock();
  if (run && run->job->is_running()) {
    if (is_same_clone(run->request, request)) return run->job->wait(stop);
    return fail(ErrorCode::kRefused, "a clone of snapshot {} is already in progress",
                quote(run->request.spec().snapshot_name()));
  }
  const std::vector<v1::Peer> sources = TRY(find_sources(request, *TRY(healthy_roster()), stop));
  const bool is_linked =
      request.spec().mode() == v1::CloneSpec::LINKED && request.has_from_controller_address();
  const std::string snapshot_id = is_linked ? TRY(id_on_source(request, stop)) : "";
  Activities::Ticket ticket = TRY(take_turn(Activity::kClone)).ticket;
  TRY(mirror_.run({BlockOperation::kFlush}));
  run = std::make_shared<CloneRun>();
  run->request = request;
  run->snapshot_id = snapshot_id;
  lock.lock();
  if (closing_.stop_requested()) return cancelled();
  run->job = std::make_unique<Job>(
      [this, &state = *run, sources, held = std::move(ticket)](Job& /*job*/, const std::stop_token& until) {
        return run_clone(state, sources, until);
      });
  const auto earlier = std::exchange(clone_, run);
  lock.unlock();
  return run->job->wait(stop);
}

Result<v1::StatusByReplica> Controller::clone_status() {
  const bool was_running = activities_.has(Activity::kClone);
  v1::StatusByReplica statuses = TRY(
      ask_all([](const ReplicaLink& member) { return member.client().clone_status(member.attachment()); }));
  for (auto& [url, status] : *statuses.mutable_replicas()) {
    // Between one source and the next.
    if (!was_running || status.state() != kJobFailed) continue;
    status.set_state(kJobInProgress);
    status.clear_error();
  }
  return statuses;
}

Result<void> Controller::cancel_clone() {
  TRY(healthy_roster());
  MutexLock lock{jobs_mutex_};
  const std::shared_ptr<CloneRun> run = clone_;
  lock.unlock();
  const auto cancel = [this] {
    return tell_all(
        [](const ReplicaLink& member) { return member.client().cancel_clone(member.attachment()); });
  };
  if (run && run->job->is_running()) {
    run->given_up = true;
    // Again and again, since an order to cancel may overtake the order to clone.
    while (run->job->is_running()) {
      TRY(cancel());
      TRY(sleep_until(monotonic_now() + kCancelRetryPause, closing_.get_token()));
    }
    if (run->job->wait())
      return fail(ErrorCode::kRefused, "the clone completed before it could be cancelled");
  }
  return cancel();
}

}  // namespace drover
