#include "engine/controller/controller.h"

#include "engine/device/names.h"
#include "engine/nbd/export_variants.h"
#include "engine/nbd/retrying_device.h"
#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"
#include "sparse/base/task.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kTendInterval = std::chrono::milliseconds{250};
constexpr Duration kStartRetryPause = std::chrono::milliseconds{50};
// An idle volume can wait this long to drop a replica, so stopping all its processes at once leaves none
// stale.
constexpr int kIdleTicksBeforeDrop = 4;
constexpr int kTicksBetweenMemberChecks = 20;

}  // namespace

class Controller::ClientDevice final : public BlockDevice {
 public:
  ClientDevice(Mirror& mirror, Activities::Ticket ticket) : mirror_{mirror}, ticket_{std::move(ticket)} {}

  // Many tools leave without a flush, and still expect their data to be safe.
  ~ClientDevice() override {
    if (mirror_.has_unflushed_writes())
      log_if_failed(mirror_.run({BlockOperation::kFlush}).while_doing("flush after a client left"));
  }

  std::uint64_t size() const override { return mirror_.size(); }
  void submit(const BlockRequest& request, Completion done) override {
    mirror_.submit(request, std::move(done));
  }

 private:
  Mirror& mirror_;
  Activities::Ticket ticket_;
};

Controller::Controller(ControllerOptions options)
    : options_{std::move(options)}, replicas_{options_.volume, options_.replicas, options_.replica_timeout} {}

Result<std::unique_ptr<Controller>> Controller::start(const ControllerOptions& options,
                                                      const std::stop_token& stop) {
  auto controller = std::make_unique<Controller>(options);
  for (const Clock::time_point began = monotonic_now();;) {
    const Duration waited = monotonic_now() - began;
    const MutexLock lock{controller->turn_mutex_};
    const Result<void> formed = controller->form({.needs_all = waited < options.patience_for_all}, stop);
    if (formed) break;
    if (formed.error().code() != ErrorCode::kUnavailable || waited >= options.patience_for_enough)
      return formed.error();
    controller->replicas_.close_unused_links();
    TRY(sleep_until(monotonic_now() + kStartRetryPause, stop));
  }
  controller->tender_ = Task{std::bind_front(&Controller::tend, controller.get())};
  return controller;
}

Controller::~Controller() { abandon(); }

void Controller::end_jobs() {
  tender_ = {};
  scrub_.reset();
  MutexLock lock{jobs_mutex_};
  const auto clone = clone_;
  const auto rebuilds = rebuilds_;
  lock.unlock();
  if (clone) clone->job->cancel();
  for (const auto& [url, job] : rebuilds) job->cancel();
}

void Controller::abandon() {
  closing_.request_stop();
  replicas_.abandon(fail(ErrorCode::kUnavailable, "the controller has stopped"));
  end_jobs();
}

Result<void> Controller::close() {
  closing_.request_stop();
  // A clone that is cut short may yet end on some replicas and not on others.
  const bool was_cloning = activities_.has(Activity::kClone);
  end_jobs();
  const MutexLock lock{turn_mutex_};
  return was_cloning || !replicas_.roster()->health ? Result<void>{} : rest_if_idle();
}

Result<void> Controller::form(const ReplicaSet::Forming& how, const std::stop_token& stop) {
  for (const HostPort& address : TRY(replicas_.form(how, stop))) start_rebuild(address, {});
  return {};
}

Result<void> Controller::heal(std::vector<HostPort> only) {
  if (replicas_.drop_lost()) return {};
  if (closing_.stop_requested()) return replicas_.roster()->health;
  // Requests fail at once from now on, so one drain is enough, and none has to wait for the election.
  {
    const auto drained = mirror_.pause();
  }
  const bool has_unflushed_writes = mirror_.has_unflushed_writes();
  TRY(form({.needs_unflushed_writes = has_unflushed_writes && activities_.has(Activity::kClient),
            .only = std::move(only)},
           closing_.get_token()));
  if (!activities_.has(Activity::kClient)) mirror_.forget_unflushed_writes();
  log_info("the volume serves again");
  return {};
}

Result<std::shared_ptr<const Roster>> Controller::healthy_roster() {
  if (!replicas_.drop_lost()) {
    const MutexLock lock{turn_mutex_};
    TRY(heal());
  }
  auto roster = replicas_.roster();
  TRY(roster->health);
  return roster;
}

Result<Controller::Turn> Controller::take_turn(Activity activity) {
  // Before a new client counts as one that was told of writes.
  TRY(healthy_roster());
  Turn turn{TRY(activities_.enter(activity)), std::unique_lock{turn_mutex_}};
  TRY(replicas_.set_in_use(true));
  return turn;
}

Result<void> Controller::rest_if_idle() {
  if (!replicas_.is_in_use() || activities_.has(Activity::kClient) || activities_.has(Activity::kClone))
    return {};
  TRY(mirror_.run({BlockOperation::kFlush}));
  return replicas_.set_in_use(false);
}

void Controller::tend(const std::stop_token& stop) {
  std::string reported;
  int ticks_with_loss = 0;
  for (int tick = 1; sleep_until(monotonic_now() + kTendInterval, stop);
       tick = tick % kTicksBetweenMemberChecks + 1) {
    replicas_.close_unused_links();
    const auto roster = replicas_.roster();
    ticks_with_loss = roster->has_lost_link() ? ticks_with_loss + 1 : 0;
    if (ticks_with_loss > 0 && ticks_with_loss < kIdleTicksBeforeDrop && !replicas_.is_in_use()) continue;
    const auto healthy = healthy_roster();
    const std::string problem = healthy ? "" : healthy.error().message();
    if (std::exchange(reported, problem) != problem && !healthy) log_warning("{}", problem);
    if (!healthy) continue;
    if (const std::unique_lock lock{turn_mutex_, std::try_to_lock}) log_if_failed(rest_if_idle());
    if (tick == kTicksBetweenMemberChecks) check_members();
  }
}

Result<v1::ReplicaInfo> Controller::member_info() {
  Result<v1::ReplicaInfo> info = ReplicaLink::loss();
  const auto roster = replicas_.roster();
  TRY(roster->health);
  for (const Link& member : roster->members) {
    if (!info) info = member->info();
  }
  return info;
}

Result<void> Controller::change_all(const std::function<Result<void>(const ReplicaLink&)>& change) {
  const auto roster = replicas_.roster();
  TRY(roster->health);
  return replicas_.settle(on_each(roster->members, change));
}

Result<void> Controller::tell_all(const std::function<Result<void>(const ReplicaLink&)>& order) {
  for (const auto& [link, result] : on_each(replicas_.roster()->members, order)) {
    if (!link->is_lost()) TRY(result);
  }
  return replicas_.drop_lost();
}

Result<v1::StatusByReplica> Controller::ask_all(
    const std::function<Result<v1::JobStatus>(const ReplicaLink&)>& question) {
  v1::StatusByReplica statuses;
  for (const auto& [link, result] : on_each<v1::JobStatus>(TRY(healthy_roster())->members, question)) {
    if (result || !link->is_lost()) (*statuses.mutable_replicas())[link->url()] = TRY(result);
  }
  TRY(replicas_.drop_lost());
  return statuses;
}

Result<std::unique_ptr<BlockDevice>> Controller::open_device(const std::string& export_name) {
  const std::string variant = TRY(variant_in(export_name, options_.volume.volume_name));
  Turn turn = TRY(take_turn(Activity::kClient));
  TRY(check_complete());
  return as_variant(with_source_retries(std::make_unique<ClientDevice>(mirror_, std::move(turn.ticket)),
                                        options_.source_wait),
                    variant);
}

Result<void> Controller::check_complete() {
  return tell_all([](const ReplicaLink& member) -> Result<void> {
    const std::string reason = TRY(member.info()).incomplete_reason();
    return reason.empty() ? Result<void>{} : Error{ErrorCode::kRefused, reason};
  });
}

Result<v1::VolumeInfo> Controller::get() {
  v1::VolumeInfo info;
  if (const auto healthy = healthy_roster(); !healthy) info.set_fault(printable(healthy.error().message()));
  info.set_name(options_.volume.volume_name);
  info.set_size(replicas_.size());
  info.set_epoch(replicas_.served_epoch());
  info.set_snapshot_limit(options_.snapshot_limit);
  for (v1::ReplicaState& state : replicas_.states()) {
    state.set_reason(printable(state.reason()));
    *info.add_replicas() = std::move(state);
  }
  return info;
}

Result<v1::VolumeReport> Controller::report() {
  v1::VolumeReport report;
  // Before the modes, so that a rebuild which has ended is never seen with its replica still WO.
  *report.mutable_rebuilds() = TRY(rebuild_status());
  *report.mutable_info() = TRY(get());
  if (!report.info().fault().empty()) return report;
  const bool was_cloning = activities_.has(Activity::kClone);
  *report.mutable_clones() = TRY(clone_status());
  report.set_cloning(was_cloning || activities_.has(Activity::kClone));
  *report.mutable_layers() = TRY(member_info()).layers();
  for (const v1::StatusByReplica purges = TRY(purge_status()); const auto& [url, status] : purges.replicas())
    report.set_purging(report.purging() || status.state() == kJobInProgress);
  // Last, so that they are no older than the clone and the purge that are seen to have ended.
  *report.mutable_ties() = TRY(ties());
  const auto roster = replicas_.roster();
  std::vector<Link> links = roster->members;
  if (roster->newcomer) links.push_back(roster->newcomer);
  for (const auto& [link, counters] :
       on_each<v1::Counters>(links, [](const ReplicaLink& each) { return each.client().counters(); })) {
    if (counters) *report.add_counters() = *counters;
  }
  return report;
}

Result<void> Controller::narrow(const v1::ReplicaAddresses& kept) {
  const MutexLock lock{turn_mutex_};
  const std::vector<v1::ReplicaState> states = replicas_.states();
  std::vector<HostPort> only;
  for (const std::string& text : kept.addresses()) {
    const std::string url = replica_url(only.emplace_back(TRY(parse_host_port(text))));
    const auto state = std::ranges::find(states, url, &v1::ReplicaState::address);
    if (state == states.end() || !state->current())
      return fail(ErrorCode::kRefused, "{} was not a member when the volume faulted", url);
  }
  return heal(std::move(only));
}

Result<void> Controller::expand(const v1::VolumeExpandRequest& request) {
  TRY(check_volume_size(request.size()));
  const Turn turn = TRY(take_turn(Activity::kExpand));
  TRY(check_complete());
  const WriteBrake::Hold slowed = TRY(mirror_.drain());
  TRY(mirror_.run({BlockOperation::kFlush}));  // Leaves little to sync during the pause.
  v1::ReplicaExpandRequest order;
  order.set_size(request.size());
  const auto paused = mirror_.pause();
  TRY(change_all(
      [&order](const ReplicaLink& member) { return member.client().expand(member.addressed(order)); }));
  replicas_.note_size(request.size());
  return {};
}

}  // namespace drover
