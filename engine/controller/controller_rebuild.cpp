// Adding, rebuilding and removing a volume's replicas.

#include "engine/controller/controller.h"
#include "engine/controller/failover.h"
#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {
namespace {

constexpr Duration kQueueCheckInterval = std::chrono::milliseconds{10};
// A replica that has just been started may not be listening yet.
constexpr Duration kNewcomerPatience = std::chrono::seconds{3};
constexpr const char* kQueued = "its turn";

const v1::LayerInfo* find_layer(const v1::ReplicaInfo& info, const std::string& name) {
  const auto found = std::ranges::find(info.layers(), name, &v1::LayerInfo::name);
  return found == info.layers().end() ? nullptr : &*found;
}

// From the head down.
std::vector<const v1::LayerInfo*> live_chain(const v1::ReplicaInfo& info) {
  std::vector<const v1::LayerInfo*> chain;
  for (const auto* layer = find_layer(info, kHeadName);
       layer != nullptr && std::ssize(chain) < info.layers_size();
       layer = find_layer(info, layer->parent())) {
    chain.push_back(layer);
  }
  return chain;
}

Result<v1::ReplicaInfo> await_replica(const HostPort& address, const std::stop_token& stop) {
  const ReplicaClient client = ReplicaClient{address}.until(stop);
  for (const Clock::time_point deadline = monotonic_now() + kNewcomerPatience;;) {
    auto info = client.get();
    if (info || info.error().code() != ErrorCode::kUnavailable || monotonic_now() >= deadline) return info;
    TRY(sleep_until(monotonic_now() + kQueueCheckInterval, stop));
  }
}

Link member_at(const Roster& roster, const HostPort& address) {
  const auto found = std::ranges::find(roster.members, address, &ReplicaLink::address);
  return found == roster.members.end() ? nullptr : *found;
}

}  // namespace

// From here on the newcomer gets every write, and all that came before is in sealed layers.
Result<void> Controller::join(const Link& newcomer, v1::RebuildPullRequest& pull) {
  const Turn turn = TRY(take_turn(Activity::kRebuild));

  v1::NewSnapshot seal = new_snapshot("");
  seal.set_hidden(true);
  const WriteBrake::Hold slowed = TRY(mirror_.drain());
  const bool is_prepared = !TRY(member_info()).head_is_empty();
  if (is_prepared) TRY(prepare_snapshot(seal, false));
  const auto paused = mirror_.pause();
  if (is_prepared || !TRY(member_info()).head_is_empty()) {
    if (!is_prepared) TRY(prepare_snapshot(seal, false));
    TRY(commit_snapshot(seal, false));
  }
  const v1::ReplicaInfo info = TRY(member_info());
  if (const auto chain = live_chain(info); chain.size() > 1) *pull.mutable_anchor() = *chain[1];
  return replicas_.admit(newcomer);
}

Result<void> Controller::pull_from_members(const ReplicaLink& newcomer, v1::RebuildPullRequest pull,
                                           const std::string& preferred, Job& job,
                                           const std::stop_token& stop) {
  const auto bytes_done = [&]() -> std::uint64_t {
    const auto status = newcomer.client().rebuild_status(newcomer.attachment());
    if (status) job.report({status->bytes_done(), status->bytes_total()});
    return status ? status->bytes_done() : 0;
  };
  const auto roster = replicas_.roster();
  TRY(roster->health);
  const Failover failover{[&] { return stop.stop_requested() || newcomer.is_lost(); }, bytes_done};
  std::vector<Link> sources = roster->members;
  prefer(sources, preferred, &ReplicaLink::url);
  // One whose base is still arriving would hand on only the map of that.
  std::vector<Link> filling;
  std::erase_if(sources, [&filling](const Link& source) {
    const Result<v1::ReplicaInfo> info = source->info();
    if (info && info->base().layer_id().empty()) return false;
    filling.push_back(source);
    return true;
  });
  std::vector<v1::Peer> whole;
  std::ranges::transform(sources, std::back_inserter(whole), &ReplicaLink::as_peer);
  std::ranges::copy(filling, std::back_inserter(sources));
  Result<void> pulled = from_any(sources, failover, [&](const Link& source) -> Result<void> {
    job.note(source->url());
    *pull.mutable_source() = source->as_peer();
    pull.clear_helpers();
    for (const v1::Peer& helper : helpers_for(pull.source(), whole, pull.to_host()))
      *pull.add_helpers() = helper;
    const NestedStop until{stop, source->lost()};
    return source->explain(newcomer.client(until.token()).pull_rebuild(pull))
        .while_doing("copy from " + source->url());
  });
  bytes_done();
  return newcomer.explain(std::move(pulled));
}

Result<void> Controller::finish_rebuild(const Link& newcomer) {
  const Turn turn = TRY(take_turn(Activity::kRebuild));
  const WriteBrake::Hold slowed = TRY(mirror_.drain());
  TRY(mirror_.run({BlockOperation::kFlush}));  // Leaves little to sync during the pause.
  const auto paused = mirror_.pause();
  // If it has missed a write, it must stay marked as incomplete.
  if (replicas_.roster()->newcomer != newcomer) return ReplicaLink::loss();
  TRY(newcomer->explain(newcomer->client().finish_rebuild(newcomer->attachment())));
  return replicas_.promote(newcomer);
}

Result<void> Controller::rebuild(const HostPort& address, const v1::ReplicaAddRequest& request, bool& begun,
                                 Job& job, const std::stop_token& stop) {
  const Activities::Ticket ticket = TRY(activities_.enter(Activity::kRebuild));
  job.note(kQueued);
  std::unique_lock one_at_a_time{rebuild_mutex_, std::defer_lock};
  while (!one_at_a_time.try_lock()) TRY(sleep_until(monotonic_now() + kQueueCheckInterval, stop));
  job.note("");

  const v1::ReplicaInfo candidate = TRY(await_replica(address, stop));
  // What it holds is taken apart only once the members have shown that they can stand in for it.
  if (member_at(*TRY(healthy_roster()), address)) return {};
  TRY(replicas_.check_newcomer(candidate, request.force()));
  TRY(check_complete());
  TRY(mirror_.run({BlockOperation::kFlush}));
  const Link newcomer = TRY(replicas_.begin_rebuild(address, candidate, TRY(member_info()), stop));
  begun = true;

  v1::RebuildPullRequest pull = newcomer->addressed(v1::RebuildPullRequest{});
  pull.set_to_host(address.host);
  pull.set_rate(request.rate());
  pull.set_neighbour(request.neighbour());
  Result<void> outcome = tell_all(
      [&stop](const ReplicaLink& member) { return member.client(stop).stop_purge(member.attachment()); });
  if (outcome) outcome = join(newcomer, pull);
  if (outcome) outcome = pull_from_members(*newcomer, pull, request.preferred_source(), job, stop);
  if (outcome) outcome = finish_rebuild(newcomer);
  if (!outcome) std::ignore = replicas_.drop({{newcomer, outcome}});
  // It takes up a purge that the rebuild stopped, and keeps hidden snapshots from piling up.
  if (!closing_.stop_requested())
    log_if_failed(
        tell_all([](const ReplicaLink& member) { return member.client().purge(member.attachment()); }));
  return outcome;
}

std::shared_ptr<Job> Controller::start_rebuild(const HostPort& address,
                                               const v1::ReplicaAddRequest& request) {
  const MutexLock lock{jobs_mutex_};
  if (closing_.stop_requested()) return nullptr;
  std::shared_ptr<Job>& job = rebuilds_[replica_url(address)];
  if (job && job->is_running()) return job;
  const bool was_listed = replicas_.expect(address);
  job = std::make_shared<Job>([this, address, request, was_listed](Job& self, const std::stop_token& stop) {
    const LogScope scope{{.job = "rebuild"}};
    const std::string action = "rebuild " + replica_url(address);
    log_info("{}: started", action);
    bool begun = false;
    Result<void> outcome = rebuild(address, request, begun, self, stop);
    if (!outcome && stop.stop_requested()) outcome = cancelled();
    log_info("{}: {}", action, outcome ? "complete" : outcome.error().message());
    if (!outcome)
      was_listed || begun ? replicas_.give_up_on(address, outcome.error()) : replicas_.forget(address);
    return std::move(outcome).while_doing(action);
  });
  return job;
}

std::shared_ptr<Job> Controller::rebuild_of(const HostPort& address) {
  const MutexLock lock{jobs_mutex_};
  const auto found = rebuilds_.find(replica_url(address));
  return found == rebuilds_.end() ? nullptr : found->second;
}

Result<void> Controller::add_replica(const v1::ReplicaAddRequest& request, const std::stop_token& stop) {
  TRY(check_rate(request.rate()));
  const HostPort address = replicas_.as_listed(TRY(parse_host_port(request.address())));
  if (replicas_.states().size() >= kMaxReplicas && !replicas_.is_listed(address)) {
    return fail(ErrorCode::kRefused, "a volume has at most {} replicas", kMaxReplicas);
  }
  // The loss of a replica that has just been restarted may not have been noticed yet.
  if (const Link member = member_at(*TRY(healthy_roster()), address)) {
    if (const auto alive = member->explain(member->device().run({BlockOperation::kFlush})); !alive)
      std::ignore = replicas_.drop({{member, alive}});
  }
  const bool is_member = member_at(*TRY(healthy_roster()), address) != nullptr;
  const std::shared_ptr<Job> job = is_member ? rebuild_of(address) : start_rebuild(address, request);
  if (is_member && !(job && job->is_running())) return {};
  return job ? job->wait(stop) : cancelled();
}

Result<void> Controller::cancel_rebuild(const v1::ReplicaAddress& replica) {
  const std::shared_ptr<Job> job = rebuild_of(replicas_.as_listed(TRY(parse_host_port(replica.address()))));
  if (!job) return fail(ErrorCode::kNotFound, "{} has had no rebuild", replica.address());
  job->cancel();
  return job->wait() ? fail(ErrorCode::kRefused, "the rebuild has completed") : Result<void>{};
}

Result<void> Controller::remove_replica(const v1::ReplicaAddress& replica) {
  const HostPort address = replicas_.as_listed(TRY(parse_host_port(replica.address())));
  if (!replicas_.is_listed(address)) {
    return fail(ErrorCode::kNotFound, "the volume has no replica {}", replica_url(address));
  }
  if (const std::shared_ptr<Job> job = rebuild_of(address)) job->cancel();
  MutexLock lock{turn_mutex_};
  TRY(heal());
  const auto roster = replicas_.roster();
  if (const Link member = member_at(*roster, address)) {
    // The others must have shown that they are alive, and hold everything durably.
    TRY(mirror_.run({BlockOperation::kFlush}));
    if (replicas_.roster()->members == std::vector{member}) {
      return fail(ErrorCode::kRefused, "{} is the volume's last healthy replica", member->url());
    }
    TRY(replicas_.drop({{member, fail(ErrorCode::kCancelled, "it was removed")}}));
  }
  replicas_.forget(address);
  lock.unlock();
  // Healing may have started another.
  if (const std::shared_ptr<Job> job = rebuild_of(address)) job->cancel();
  return {};
}

Result<v1::VolumeInfo> Controller::list_replicas() {
  const auto chains =
      on_each<v1::ReplicaInfo>(replicas_.roster()->writers(), std::mem_fn(&ReplicaLink::info));
  v1::VolumeInfo volume = TRY(get());
  for (v1::ReplicaState& state : *volume.mutable_replicas()) {
    for (const auto& [link, info] : chains) {
      if (!info || link->url() != state.address()) continue;
      for (const v1::LayerInfo* layer : live_chain(*info)) state.add_chain(layer->file_name());
    }
  }
  return volume;
}

Result<v1::StatusByReplica> Controller::rebuild_status() {
  v1::StatusByReplica statuses;
  for (const v1::ReplicaState& state : replicas_.states()) {
    const std::shared_ptr<Job> job = rebuild_of(TRY(parse_host_port(state.address())));
    if (!job) continue;
    if (const Link newcomer = replicas_.roster()->newcomer; newcomer && newcomer->url() == state.address()) {
      if (const auto far = newcomer->client().rebuild_status(newcomer->attachment()))
        job->report({far->bytes_done(), far->bytes_total()});
    }
    const Job::Status status = job->status();
    v1::JobStatus& described = (*statuses.mutable_replicas())[state.address()] = describe_job(status);
    status.note == kQueued ? described.set_waiting_for(status.note)
                           : described.set_from_replica_address(status.note);
  }
  return statuses;
}

}  // namespace drover
