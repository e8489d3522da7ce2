// A volume's controller process, and its NBD endpoint.

#include "manager/model/generations.h"
#include "manager/reconcile/pass.h"
#include "sparse/base/text.h"
#include "sparse/net/address.h"

namespace drover {
namespace {

constexpr Duration kWatchInterval = std::chrono::seconds{10};
// Longer than a controller waits for its replicas.
constexpr Duration kSilenceLimit = std::chrono::seconds{40};
constexpr Duration kGatheringLimit = std::chrono::seconds{30};
constexpr int kMaxFailedNodes = 16;

StepKey start_of(const v1::Engine& engine) { return {StepKind::kStartInstance, engine.name()}; }

// It is replaced at once.
void note_engine_lost(VolumePass& pass, const std::string& why) {
  pass.internal_status().set_engine_lost(true);
  pass.internal_status().mutable_engine_setback()->set_error(printable(why));
  pass.drop_engine();
}

// It is replaced after a backoff.
void lose_engine(VolumePass& pass, const std::string& why) {
  pass.count_failure(*pass.internal_status().mutable_engine_setback(), why);
  pass.engine_failure = why;
  note_engine_lost(pass, why);
}

void give_up_start(VolumePass& pass, const std::string& why) {
  const std::string& node = pass.volume.engine().node();
  auto& failed = *pass.internal_status().mutable_failed_engine_nodes();
  erase_where(failed, [&node](const std::string& each) { return each == node; });
  if (failed.size() == kMaxFailedNodes) failed.erase(failed.begin());
  *failed.Add() = node;
  lose_engine(pass, why);
}

void note_use(VolumePass& pass, const v1::VolumeInfo& info) {
  v1::Volume& volume = pass.volume;
  if (info.endpoint().empty() != volume.endpoint().empty()) *volume.mutable_last_attached() = pass.now();
  volume.set_endpoint(info.endpoint());
  *volume.mutable_engine()->mutable_clients() = info.clients();
  *volume.mutable_engine()->mutable_connections() = info.connections();
  if (info.last_write() != 0) volume.mutable_last_written()->set_seconds(info.last_write());
}

// A controller that answers is alive, whatever has become of its agent.
void note_answer(VolumePass& pass, const v1::VolumeReport& report) {
  pass.report = &report;
  note_use(pass, report.info());
  if (!pass.is_serving()) return pass.explain(report.info().fault());
  pass.volume.mutable_engine()->clear_troubled_since();
  pass.volume.set_current_size(report.info().size());
  pass.volume.set_size(std::max(pass.volume.size(), report.info().size()));
  pass.internal_status().set_initialized(true);
  pass.internal_status().set_epoch(report.info().epoch());
  pass.internal_status().clear_salvage_requested();
  pass.internal_status().clear_engine_setback();
  pass.internal_status().clear_engine_lost();
  pass.internal_status().clear_failed_engine_nodes();
}

void note_silence(VolumePass& pass) {
  v1::Engine& engine = *pass.volume.mutable_engine();
  const v1::ProcessInfo* process = pass.world.process(engine.node(), engine.name());
  if (process != nullptr && process->state() == v1::ProcessInfo::EXITED)
    return engine.address().empty() ? give_up_start(pass, process->error())
                                    : lose_engine(pass, process->error());
  if (pass.world.is_gone(engine.node())) return note_engine_lost(pass, engine.node() + " is down");
  if (pass.world.is_ready(engine.node()) && process == nullptr && !engine.address().empty())
    return note_engine_lost(pass, "its process has been stopped");
  if (const StepOutcome* start = pass.outcome_of(start_of(engine));
      process == nullptr && start != nullptr && start->has_failed() &&
      start->result.error().code() != ErrorCode::kUnavailable)
    return give_up_start(pass, start->result.error().message());
  if (pass.has_passed(engine.troubled_since(), kSilenceLimit))
    return (engine.address().empty() ? give_up_start : lose_engine)(pass, "it did not answer");
  if (process != nullptr && process->state() == v1::ProcessInfo::RUNNING) {
    engine.set_address(process->address());
    engine.set_pid(process->pid());
    if (const auto address = parse_host_port(process->address()))
      pass.internal_status().set_last_port(address->port);
  }
  if (pass.seen.engine && !*pass.seen.engine) pass.explain(pass.seen.engine->error().message());
}

// Once the volume is settled the record knows best. Otherwise the replicas' own records decide among all that
// may have served.
bool is_candidate(const v1::Bookkeeping& internal, const v1::Replica& replica) {
  return replica.current() || (replica.joined() && (!internal.settled() || internal.has_salvage_requested()));
}

bool is_worth_waiting_for(const VolumePass& pass, const v1::Replica& replica) {
  return !pass.is_running(replica) && !pass.world.is_gone(replica.node()) && !pass.is_missing(replica) &&
         replica.setback().count() < 2 && (replica.joined() || !replica.has_failed_at());
}

// Gives the replicas to start a controller with, or none while it has to wait.
std::vector<v1::Replica*> gather_replicas(VolumePass& pass) {
  v1::Bookkeeping& internal = pass.internal_status();
  // The wait for the others begins with the first that runs.
  const auto is_ready = [&](const v1::Replica& each) {
    return is_candidate(internal, each) && pass.is_running(each);
  };
  if (std::ranges::none_of(pass.volume.replicas(), is_ready)) {
    internal.clear_gathering_since();
  } else if (!internal.has_gathering_since()) {
    *internal.mutable_gathering_since() = pass.now();
  }
  std::vector<v1::Replica*> running;
  for (v1::Replica& replica : *pass.volume.mutable_replicas()) {
    if (!is_candidate(internal, replica)) continue;
    if (pass.is_running(replica)) running.push_back(&replica);
    if (is_worth_waiting_for(pass, replica) &&
        !(internal.has_gathering_since() && pass.has_passed(internal.gathering_since(), kGatheringLimit))) {
      if (replica.reason().empty())
        pass.explain("waiting for the replica on " + replica.node() + " to start");
      return {};
    }
  }
  if (std::ranges::any_of(running, &v1::Replica::current) ||
      (internal.has_salvage_requested() && !running.empty()))
    return running;
  if (pass.has_content()) pass.explain(why_none_serves(pass));
  return {};
}

// Beside a replica, where it was last if it can be, and else where the fewest are. Nodes on which it has
// failed to start come last, the latest last of all. Empty if no node is ready.
std::string choose_engine_node(const VolumePass& pass, const std::vector<const v1::Replica*>& replicas) {
  const v1::Bookkeeping& internal = pass.volume.bookkeeping();
  const auto& failed = internal.failed_engine_nodes();
  std::vector<std::string> nodes;
  std::ranges::transform(replicas, std::back_inserter(nodes), &v1::Replica::node);
  // A reader's sources may serve on although their agents are down.
  std::erase_if(nodes, [&pass](const std::string& node) { return !pass.world.is_ready(node); });
  if (nodes.empty() || !failed.empty()) {
    for (const auto& [name, node] : pass.world.records.nodes.untracked()) {
      if (pass.world.is_ready(name)) nodes.push_back(name);
    }
  }
  const auto cost = [&](const std::string& node) {
    const auto failure = std::ranges::find(failed, node);
    return std::tuple{failure == failed.end() ? -1 : failure - failed.begin(),
                      find_by(replicas, node, &v1::Replica::node) == nullptr, pass.world.is_draining(node),
                      node != internal.last_node(), pass.world.records.index.count(By::kEngineNode, node)};
  };
  return nodes.empty() ? "" : std::ranges::min(nodes, {}, cost);
}

// Those that the next engine is to use, or none while it has to wait.
std::vector<const v1::Replica*> enlist_replicas(VolumePass& pass) {
  std::vector<const v1::Replica*> replicas;
  if (is_shallow(pass.volume)) {
    replicas = origin_replicas(pass);
    if (replicas.empty()) pass.explain("waiting for a replica of " + pass.volume.origin().volume());
    return replicas;
  }
  for (v1::Replica* replica : gather_replicas(pass)) {
    replica->set_listed_address(replica->address());
    replica->set_joined(true);
    replica->set_generation(pass.internal_status().generation() + 1);
    replicas.push_back(replica);
  }
  return replicas;
}

void appoint_engine(VolumePass& pass) {
  v1::Bookkeeping& internal = pass.internal_status();
  if (internal.engine_lost()) pass.explain("the controller failed: " + internal.engine_setback().error());
  if (pass.is_backing_off(internal.engine_setback()) || pass.has_departing_engine() ||
      has_open_conflict(pass.volume))
    return;
  const std::string pinned = pinned_node(pass.volume);
  if (!pinned.empty() && !pass.world.is_ready(pinned))
    return pass.explain("it is to be attached on " + pinned + ", which is not ready");
  const std::vector<const v1::Replica*> replicas = enlist_replicas(pass);
  if (replicas.empty()) return;
  const std::string node = pinned.empty() ? choose_engine_node(pass, replicas) : pinned;
  if (node.empty()) return pass.explain("no node is ready");
  internal.clear_gathering_since();
  raise_generation(pass.volume, internal.generation() + 1);
  internal.set_last_node(node);
  v1::Engine& engine = *pass.volume.mutable_engine();
  engine.set_name(pass.part_name(kControllerPart, internal.generation()));
  engine.set_node(internal.last_node());
  engine.set_salvage(internal.has_salvage_requested());
  engine.set_quorum_waived(internal.settled() || internal.has_salvage_requested());
  *engine.mutable_troubled_since() = pass.now();
}

void start_process(VolumePass& pass) {
  const v1::Engine& engine = pass.volume.engine();
  if (!pass.world.is_ready(engine.node()) || pass.world.process(engine.node(), engine.name()) != nullptr)
    return;
  v1::ProcessSpec spec;
  spec.set_name(engine.name());
  spec.set_preferred_port(pass.internal_status().last_port());
  v1::ProcessSpec::Controller& controller = *spec.mutable_controller();
  controller.set_volume(pass.volume.name());
  controller.set_generation(pass.internal_status().generation());
  // The first release set only `salvage`.
  controller.set_salvage(engine.quorum_waived() || engine.salvage());
  controller.set_source_wait_seconds(pass.world.records.settings.source_wait_seconds());
  if (is_shallow(pass.volume)) {
    controller.set_snapshot(pass.volume.origin().snapshot());
    controller.set_snapshot_id(pass.volume.clone_status().snapshot_id());
    for (const v1::Replica* replica : origin_replicas(pass)) controller.add_replicas(replica->address());
    if (controller.replicas().empty()) return;
  }
  // A salvage takes any replica that has ever served, but never a blank one.
  if (pass.has_content())
    controller.set_least_epoch(
        pass.internal_status().has_salvage_requested() ? 1 : pass.internal_status().epoch());
  for (const v1::Replica& replica : pass.volume.replicas()) {
    if (!replica.listed_address().empty()) controller.add_replicas(replica.listed_address());
  }
  pass.tell_agent(engine.node(), start_of(engine), spec);
}

// The endpoint closes first, so that the last look at the replicas comes after the last write.
void dismiss_engine(VolumePass& pass) {
  const bool is_quiet = pass.report != nullptr && pass.volume.endpoint().empty();
  const StepOutcome* closing = pass.outcome_of({StepKind::kCloseEndpoint});
  if (pass.report != nullptr && !is_quiet && (closing == nullptr || !closing->has_failed()))
    return pass.tell_controller({StepKind::kCloseEndpoint}, v1::FrontendSetRequest{});
  if (is_quiet) pass.internal_status().set_settled(true);
  pass.drop_engine();
}

void drive_endpoint(VolumePass& pass) {
  const v1::Volume& volume = pass.volume;
  if (std::ranges::none_of(volume.tickets(), needs_endpoint)) {
    if (!volume.endpoint().empty())
      pass.tell_controller({StepKind::kCloseEndpoint}, v1::FrontendSetRequest{});
    return;
  }
  const Result<HostPort> address = parse_host_port(volume.engine().address());
  if (!address) return;
  const std::set<std::string> clients = wanted_clients(volume);
  v1::FrontendSetRequest request;
  request.set_address(address->with_port_offset(1).text());
  request.mutable_clients()->Add(clients.begin(), clients.end());
  if (!volume.endpoint().empty()) {
    if (!std::ranges::equal(clients, volume.engine().clients()))
      pass.tell_controller({StepKind::kChangeClients}, request);
    return;
  }
  // What was asked for before the attach comes before the first write. Each of these soon ends either way.
  if (!pass.is_serving() || is_about_to_snapshot(pass) || is_reverting(volume) || is_expanding(volume))
    return;
  if (const StepOutcome* opening = pass.outcome_of({StepKind::kOpenEndpoint});
      opening != nullptr && opening->failures >= kMaxFailures) {
    // Something else has taken its port.
    pass.internal_status().clear_last_port();
    return lose_engine(pass, opening->result ? "" : opening->result.error().message());
  }
  pass.tell_controller({StepKind::kOpenEndpoint}, request);
}

}  // namespace

void observe_engine(VolumePass& pass) {
  if (!pass.volume.has_engine()) return;
  const std::optional<Result<v1::VolumeReport>>& answer = pass.seen.engine;
  if (!pass.volume.engine().has_troubled_since())
    *pass.volume.mutable_engine()->mutable_troubled_since() = pass.now();
  answer && *answer ? note_answer(pass, **answer) : note_silence(pass);
  if (pass.volume.has_engine()) pass.wake_in(pass.is_serving() ? kWatchInterval : 2 * kProgressInterval);
}

void drive_engine(VolumePass& pass) {
  const std::string pinned = pinned_node(pass.volume);
  if (pass.volume.has_engine() &&
      (!pass.is_wanted() || (!pinned.empty() && pinned != pass.volume.engine().node()))) {
    dismiss_engine(pass);
    pass.report = nullptr;  // Nothing more is asked of it.
    return;
  }
  if (!pass.is_wanted()) {
    pass.internal_status().clear_gathering_since();
    pass.internal_status().clear_engine_lost();
    return;
  }
  if (!pass.volume.has_engine()) appoint_engine(pass);
  if (!pass.volume.has_engine()) return;
  if (pass.volume.engine().address().empty()) return start_process(pass);
  if (pass.report == nullptr) return;
  pass.internal_status().set_settled(false);
  drive_endpoint(pass);
}

}  // namespace drover
