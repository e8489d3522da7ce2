// A volume's controller process, and its NBD endpoint.

#include "manager/model/generations.h"
#include "manager/reconcile/pass.h"
#include "sparse/net/address.h"

namespace drover {
namespace {

constexpr Duration kWatchInterval = std::chrono::seconds{10};
// Longer than a controller waits for its replicas.
constexpr Duration kSilenceLimit = std::chrono::seconds{40};
constexpr Duration kGatheringLimit = std::chrono::seconds{30};
// These three stand for the two before while a guest is waiting. A replica that is left out has to catch up,
// which a handover goes to more trouble to avoid.
constexpr Duration kSilenceLimitWithGuest = std::chrono::seconds{4};
constexpr Duration kGatheringLimitWithGuest = std::chrono::seconds{2};
constexpr Duration kGatheringLimitInHandover = std::chrono::seconds{10};
constexpr int kMaxFailedNodes = 16;

StepKey start_of(const record::Controller& controller) {
  return {StepKind::kStartInstance, controller.name()};
}

// It is replaced at once.
void note_controller_lost(VolumePass& pass, const Reason& why) {
  // They have served since their earlier failures, and may have shared the controller's process.
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
    if (has_guest(pass.volume) && !pass.volume.status.controller_lost() &&
        replica.mode() == record::Replica::RW)
      replica.clear_backoff();
  }
  pass.volume.status.set_controller_lost(true);
  set_error(*pass.volume.status.mutable_controller_backoff(), why);
  pass.drop_controller();
}

// It is replaced after a backoff.
void lose_controller(VolumePass& pass, const Reason& why) {
  pass.count_failure(*pass.volume.status.mutable_controller_backoff(), why);
  pass.controller_failure = why;
  note_controller_lost(pass, why);
}

void give_up_start(VolumePass& pass, const Reason& why) {
  const std::string& node = pass.volume.status.controller().node();
  auto& failed = *pass.volume.status.mutable_failed_controller_nodes();
  erase_where(failed, [&node](const std::string& each) { return each == node; });
  if (failed.size() == kMaxFailedNodes) failed.erase(failed.begin());
  *failed.Add() = node;
  lose_controller(pass, why);
}

void note_use(VolumePass& pass, const v1::VolumeInfo& info) {
  Volume& volume = pass.volume;
  if (info.endpoint().empty() != volume.status.endpoint().empty())
    *volume.status.mutable_last_attached() = pass.now();
  volume.status.set_endpoint(info.endpoint());
  *volume.status.mutable_controller()->mutable_clients() = info.clients();
  *volume.status.mutable_controller()->mutable_connections() = info.connections();
  if (info.last_write() != 0) volume.status.mutable_last_written()->set_seconds(info.last_write());
}

// Replicas that a salvage has taken may be from before an expansion, and a volume never shrinks.
void note_size(VolumePass& pass, std::uint64_t size) {
  const std::uint64_t wanted = pass.volume.size();
  pass.volume.status.set_size(size);
  if (pass.volume.size() < wanted) pass.volume.expansion = Expansion{expansion_to(wanted, pass.world.now)};
}

// A controller that answers is alive, whatever has become of its agent.
void note_answer(VolumePass& pass, const v1::VolumeReport& report) {
  pass.report = &report;
  note_use(pass, report.info());
  if (!pass.is_serving()) return pass.explain(peer_error(report.info().fault()));
  pass.volume.status.mutable_controller()->clear_troubled_since();
  note_size(pass, report.info().size());
  pass.volume.status.set_initialized(true);
  pass.volume.status.set_epoch(report.info().epoch());
  // A later stage has yet to take it as the operator's choice.
  if (!has_open_conflict(pass.volume)) pass.end_salvage();
  pass.volume.status.clear_controller_backoff();
  pass.volume.status.clear_controller_lost();
  pass.volume.status.clear_failed_controller_nodes();
}

void note_silence(VolumePass& pass) {
  record::Controller& controller = *pass.volume.status.mutable_controller();
  const v1::ProcessInfo* process = pass.world.process(controller.node(), controller.name());
  const auto give_up = controller.address().empty() ? give_up_start : lose_controller;
  if (process != nullptr && process->state() == v1::ProcessInfo::EXITED)
    return give_up(pass, peer_error(process->error()));
  if (pass.world.is_gone(controller.node()))
    return note_controller_lost(pass, because(Reason::NODE_DOWN, controller.node()));
  if (pass.world.is_ready(controller.node()) && process == nullptr && !controller.address().empty())
    return note_controller_lost(pass, because(Reason::CONTROLLER_STOPPED));
  if (const StepOutcome* start = pass.outcome_of(start_of(controller));
      process == nullptr && start != nullptr && start->has_failed() &&
      start->result.error().code() != ErrorCode::kUnavailable)
    return give_up_start(pass, peer_error(start->result.error()));
  const bool stalls_guest = has_guest(pass.volume) && !pass.volume.status.endpoint().empty();
  if (pass.has_passed(controller.troubled_since(), stalls_guest ? kSilenceLimitWithGuest : kSilenceLimit))
    return give_up(pass, because(Reason::CONTROLLER_SILENT));
  if (process != nullptr && process->state() == v1::ProcessInfo::RUNNING) {
    controller.set_address(process->address());
    controller.set_pid(process->pid());
    if (const auto address = parse_host_port(process->address()))
      pass.volume.status.set_last_port(address->port);
  }
  if (pass.seen.controller && !*pass.seen.controller) pass.explain(peer_error(pass.seen.controller->error()));
}

// Once the volume is settled the record knows best. Otherwise the replicas' own records decide among all that
// may have served.
bool is_candidate(const Volume& volume, const record::Replica& replica) {
  return replica.current() || (replica.joined() && (!volume.status.settled() || is_salvaging(volume)));
}

bool is_ready_to_join(const VolumePass& pass, const record::Replica& replica) {
  return is_candidate(pass.volume, replica) && pass.is_running(replica) &&
         !is_stopping_for_restart(pass.volume, replica);
}

bool is_worth_waiting_for(const VolumePass& pass, const record::Replica& replica) {
  return !is_ready_to_join(pass, replica) && !pass.world.is_gone(replica.node()) &&
         !pass.is_missing(replica) && replica.backoff().count() < 2 &&
         (replica.joined() || !replica.has_failed_at());
}

Duration gathering_limit(const VolumePass& pass) {
  if (is_between_controllers(pass.volume)) return kGatheringLimitInHandover;
  std::ptrdiff_t majority_margin = 0;
  for (const record::Replica& replica : pass.volume.replicas()) {
    if (replica.current()) majority_margin += is_ready_to_join(pass, replica) ? 1 : -1;
  }
  return has_guest(pass.volume) && majority_margin > 0 ? kGatheringLimitWithGuest : kGatheringLimit;
}

// Gives the replicas to start a controller with, or none while it has to wait.
std::vector<record::Replica*> gather_replicas(VolumePass& pass) {
  record::VolumeStatus& status = pass.volume.status;
  // The wait for the others begins with the first that runs.
  if (std::ranges::none_of(pass.volume.replicas(), std::bind_front(is_ready_to_join, std::cref(pass)))) {
    status.clear_gathering_since();
  } else if (!status.has_gathering_since()) {
    *status.mutable_gathering_since() = pass.now();
  }
  std::vector<record::Replica*> running;
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
    if (!is_candidate(pass.volume, replica)) continue;
    if (is_ready_to_join(pass, replica)) running.push_back(&replica);
    if (is_worth_waiting_for(pass, replica) &&
        !(status.has_gathering_since() && pass.has_passed(status.gathering_since(), gathering_limit(pass)))) {
      if (!is_given(replica.reason())) pass.explain(because(Reason::AWAITING_REPLICA_START, replica.node()));
      return {};
    }
  }
  if (std::ranges::any_of(running, &record::Replica::current) ||
      (is_salvaging(pass.volume) && !running.empty()))
    return running;
  if (pass.has_content()) pass.explain(why_none_serves(pass));
  return {};
}

// Beside a replica, where it was last if it can be, and else where the fewest are. Nodes that are being
// drained come after all those, and then the nodes on which it has failed to start, the latest last. Empty if
// no node is ready.
std::string choose_controller_node(const VolumePass& pass,
                                   const std::vector<const record::Replica*>& replicas) {
  const record::VolumeStatus& status = pass.volume.status;
  const auto& failed = status.failed_controller_nodes();
  std::vector<std::string> nodes;
  std::ranges::transform(replicas, std::back_inserter(nodes), &record::Replica::node);
  // A reader's sources may serve on although their agents are down.
  std::erase_if(nodes, [&pass](const std::string& node) { return !pass.world.is_ready(node); });
  if (!failed.empty() || std::ranges::all_of(nodes, std::bind_front(&World::is_draining, &pass.world))) {
    for (const auto& [name, node] : pass.world.records.nodes.untracked()) {
      if (pass.world.is_ready(name)) nodes.push_back(name);
    }
  }
  const auto cost = [&](const std::string& node) {
    const auto failure = std::ranges::find(failed, node);
    return std::tuple{failure == failed.end() ? -1 : failure - failed.begin(), pass.world.is_draining(node),
                      find_by(replicas, node, &record::Replica::node) == nullptr, node != status.last_node(),
                      pass.world.records.index.count(By::kControllerNode, node)};
  };
  return nodes.empty() ? "" : std::ranges::min(nodes, {}, cost);
}

// Those that the next controller is to use, or none while it has to wait.
std::vector<const record::Replica*> enlist_replicas(VolumePass& pass) {
  std::vector<const record::Replica*> replicas;
  if (is_shallow(pass.volume)) {
    replicas = origin_replicas(pass);
    if (replicas.empty())
      pass.explain(because(Reason::AWAITING_SOURCE_REPLICA, pass.volume.status.origin().volume()));
    return replicas;
  }
  for (record::Replica* replica : gather_replicas(pass)) {
    replica->set_listed_address(replica->address());
    replica->set_joined(true);
    replica->set_generation(pass.volume.status.generation() + 1);
    replicas.push_back(replica);
  }
  return replicas;
}

// Empty if any will do. A pin yields if it would keep a guest waiting.
std::string wanted_node(VolumePass& pass) {
  const Volume& volume = pass.volume;
  const auto is_usable_node = [&](const std::string& node) {
    return pass.world.is_ready(node) &&
           std::ranges::count(volume.status.failed_controller_nodes(), node) == 0;
  };
  if (has_guest(volume) && !is_usable_node(pinned_node(volume))) pass.repin("");
  if (!is_between_controllers(volume) || !pinned_node(volume).empty()) return pinned_node(volume);
  const std::string& node =
      volume.handover.spec.restart() ? volume.status.last_node() : volume.handover.spec.node();
  return is_usable_node(node) ? node : "";
}

void appoint_controller(VolumePass& pass) {
  record::VolumeStatus& status = pass.volume.status;
  if (status.controller_lost())
    pass.explain(because(Reason::CONTROLLER_FAILED, status.controller_backoff().error()));
  // One that has failed may hang, and its successor fences it.
  const bool awaits_predecessor =
      pass.has_departing_controller() && !(status.controller_lost() && has_guest(pass.volume));
  if (pass.is_delaying_restart(status.controller_backoff()) || awaits_predecessor ||
      has_open_conflict(pass.volume))
    return;
  const std::string pinned = wanted_node(pass);
  if (!pinned.empty() && !pass.world.is_ready(pinned))
    return pass.explain(because(Reason::PINNED_NODE_NOT_READY, pinned));
  const std::vector<const record::Replica*> replicas = enlist_replicas(pass);
  if (replicas.empty()) return;
  const std::string node = pinned.empty() ? choose_controller_node(pass, replicas) : pinned;
  if (node.empty()) return pass.explain(because(Reason::NO_NODE_READY));
  status.clear_gathering_since();
  raise_generation(pass.volume, status.generation() + 1);
  status.set_last_node(node);
  record::Controller& controller = *pass.volume.status.mutable_controller();
  controller.set_name(pass.part_name(kControllerPart, status.generation()));
  controller.set_node(status.last_node());
  controller.set_salvage(is_salvaging(pass.volume));
  // Through an agent of the first release a waiver arrives as a salvage, which no guest outlives.
  controller.set_quorum_waived((status.settled() && !has_guest(pass.volume)) || is_salvaging(pass.volume));
  *controller.mutable_troubled_since() = pass.now();
}

void start_process(VolumePass& pass) {
  const record::Controller& controller = pass.volume.status.controller();
  if (!pass.world.is_ready(controller.node()) ||
      pass.world.process(controller.node(), controller.name()) != nullptr)
    return;
  v1::ProcessSpec spec;
  spec.set_name(controller.name());
  spec.set_preferred_port(pass.volume.status.last_port());
  v1::ProcessSpec::Controller& settings = *spec.mutable_controller();
  settings.set_volume(pass.volume.name());
  settings.set_generation(pass.volume.status.generation());
  // The first release set only `salvage`.
  settings.set_salvage(controller.quorum_waived() || controller.salvage());
  settings.set_replicas_are_current(!controller.salvage());
  for (const Attachment& each : pass.volume.attachments) {
    if (each.status.has_guest()) settings.add_clients(each.id());
  }
  settings.set_source_wait_seconds(pass.world.records.settings.source_wait_seconds());
  if (is_shallow(pass.volume)) {
    settings.set_snapshot(pass.volume.status.origin().snapshot());
    settings.set_snapshot_id(pass.volume.clone.status.snapshot_id());
    for (const record::Replica* replica : origin_replicas(pass)) settings.add_replicas(replica->address());
    if (settings.replicas().empty()) return;
  }
  // A salvage takes any replica that has ever served, but never a blank one.
  if (pass.has_content())
    settings.set_least_epoch(is_salvaging(pass.volume) ? 1 : pass.volume.status.epoch());
  for (const record::Replica& replica : pass.volume.replicas()) {
    if (!replica.listed_address().empty()) settings.add_replicas(replica.listed_address());
  }
  pass.tell_agent(controller.node(), start_of(controller), spec);
}

// The endpoint closes first, so that the last look at the replicas comes after the last write.
void dismiss_controller(VolumePass& pass) {
  const bool is_quiet = pass.report != nullptr && pass.volume.status.endpoint().empty();
  const StepOutcome* closing = pass.outcome_of({StepKind::kCloseEndpoint});
  if (pass.report != nullptr && !is_quiet && (closing == nullptr || !closing->has_failed()))
    return pass.tell_controller({StepKind::kCloseEndpoint}, v1::FrontendSetRequest{});
  if (is_quiet) pass.volume.status.set_settled(true);
  pass.drop_controller();
}

void drive_endpoint(VolumePass& pass) {
  const Volume& volume = pass.volume;
  if (!needs_endpoint(volume)) {
    if (!volume.status.endpoint().empty())
      pass.tell_controller({StepKind::kCloseEndpoint}, v1::FrontendSetRequest{});
    return;
  }
  const Result<HostPort> address = parse_host_port(volume.status.controller().address());
  if (!address) return;
  const std::set<std::string> clients = wanted_clients(volume);
  v1::FrontendSetRequest request;
  request.set_address(address->with_port_offset(1).text());
  request.mutable_clients()->Add(clients.begin(), clients.end());
  if (!volume.status.endpoint().empty()) {
    if (!std::ranges::equal(clients, volume.status.controller().clients()))
      pass.tell_controller({StepKind::kChangeClients}, request);
    return;
  }
  // A controller from a lost history may be running.
  if (has_open_conflict(volume)) return;
  // What was asked for before the attach comes before the first write. Each of these soon ends either way.
  const bool has_earlier_work = is_about_to_snapshot(pass) || is_reverting(volume) || is_expanding(volume);
  if (!pass.is_serving() || (has_earlier_work && !has_guest(volume))) return;
  if (const StepOutcome* opening = pass.outcome_of({StepKind::kOpenEndpoint});
      opening != nullptr && opening->failures >= kMaxFailures) {
    // Something else has taken its port.
    pass.volume.status.clear_last_port();
    return lose_controller(pass, opening->result ? Reason{} : peer_error(opening->result.error()));
  }
  pass.tell_controller({StepKind::kOpenEndpoint}, request);
}

}  // namespace

void observe_controller(VolumePass& pass) {
  if (!pass.volume.status.has_controller()) return;
  const std::optional<Result<v1::VolumeReport>>& answer = pass.seen.controller;
  if (!pass.volume.status.controller().has_troubled_since())
    *pass.volume.status.mutable_controller()->mutable_troubled_since() = pass.now();
  answer && *answer ? note_answer(pass, **answer) : note_silence(pass);
  if (pass.volume.status.has_controller())
    pass.wake_in(pass.is_serving() ? kWatchInterval : 2 * kProgressInterval);
}

void drive_controller(VolumePass& pass) {
  const std::string pinned = pinned_node(pass.volume);
  if (pass.volume.status.has_controller() &&
      (!pass.is_wanted() || is_leaving(pass.volume) ||
       (!pinned.empty() && pinned != pass.volume.status.controller().node()))) {
    dismiss_controller(pass);
    pass.report = nullptr;  // Nothing more is asked of it.
    return;
  }
  if (!pass.is_wanted()) {
    pass.volume.status.clear_gathering_since();
    pass.volume.status.clear_controller_lost();
    return;
  }
  if (!pass.volume.status.has_controller()) appoint_controller(pass);
  if (!pass.volume.status.has_controller()) return;
  if (pass.volume.status.controller().address().empty()) return start_process(pass);
  if (pass.report == nullptr) return;
  pass.volume.status.set_settled(false);
  drive_endpoint(pass);
}

}  // namespace drover
