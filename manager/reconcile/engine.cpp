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
constexpr const char* kOpenEndpoint = "open the NBD endpoint";
constexpr const char* kCloseEndpoint = "close the NBD endpoint";

void lose_engine(Pass& pass, const std::string& why) {
  pass.count_setback(*pass.internal_status().mutable_engine_setback(), why);
  pass.engine_failure = why;
  pass.drop_engine();
}

// A controller that answers is alive, whatever has become of its agent.
void note_answer(Pass& pass, const v1::VolumeReport& report) {
  pass.report = &report;
  pass.volume.set_endpoint(report.info().endpoint());
  *pass.volume.mutable_engine()->mutable_clients() = report.info().clients();
  if (!pass.is_serving()) return pass.explain(report.info().fault());
  pass.volume.mutable_engine()->clear_troubled_since();
  pass.volume.set_current_size(report.info().size());
  pass.volume.set_size(std::max(pass.volume.size(), report.info().size()));
  pass.internal_status().set_initialized(true);
  pass.internal_status().set_epoch(report.info().epoch());
  pass.internal_status().clear_salvage_requested();
  pass.internal_status().clear_engine_setback();
}

void note_silence(Pass& pass) {
  v1::Engine& engine = *pass.volume.mutable_engine();
  const v1::ProcessInfo* process = pass.world.process(engine.node(), engine.name());
  if (process != nullptr && process->state() == v1::ProcessInfo::EXITED)
    return lose_engine(pass, process->error());
  const bool has_vanished =
      pass.world.is_ready(engine.node()) && process == nullptr && !engine.address().empty();
  if (has_vanished || pass.world.is_gone(engine.node())) return pass.drop_engine();
  if (pass.has_passed(engine.troubled_since(), kSilenceLimit)) return lose_engine(pass, "it did not answer");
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
bool is_candidate(const v1::Bookkeeping& books, const v1::Replica& replica) {
  return replica.current() || (replica.joined() && (!books.settled() || books.has_salvage_requested()));
}

bool is_worth_waiting_for(const Pass& pass, const v1::Replica& replica) {
  return !pass.is_running(replica) && !pass.world.is_gone(replica.node()) && !pass.is_missing(replica) &&
         replica.setback().count() < 2 && (replica.joined() || !replica.has_failed_at());
}

// Gives the replicas to start a controller with, or none while it has to wait.
std::vector<v1::Replica*> gather_replicas(Pass& pass) {
  v1::Bookkeeping& books = pass.internal_status();
  // The wait for the others begins with the first that runs.
  const auto is_ready = [&](const v1::Replica& each) {
    return is_candidate(books, each) && pass.is_running(each);
  };
  if (std::ranges::none_of(pass.volume.replicas(), is_ready)) {
    books.clear_gathering_since();
  } else if (!books.has_gathering_since()) {
    *books.mutable_gathering_since() = pass.now();
  }
  std::vector<v1::Replica*> running;
  for (v1::Replica& replica : *pass.volume.mutable_replicas()) {
    if (!is_candidate(books, replica)) continue;
    if (pass.is_running(replica)) running.push_back(&replica);
    if (is_worth_waiting_for(pass, replica) &&
        !(books.has_gathering_since() && pass.has_passed(books.gathering_since(), kGatheringLimit))) {
      if (replica.reason().empty())
        pass.explain("waiting for the replica on " + replica.node() + " to start");
      return {};
    }
  }
  if (std::ranges::any_of(running, &v1::Replica::current) ||
      (books.has_salvage_requested() && !running.empty()))
    return running;
  if (pass.has_content()) pass.explain(why_none_serves(pass));
  return {};
}

// Beside a replica, where it was last if it can be, and else where the fewest are.
std::string choose_engine_node(const Pass& pass, const std::vector<const v1::Replica*>& replicas) {
  const auto cost = [&pass](const v1::Replica* replica) {
    const std::string& node = replica->node();
    const std::size_t engines = pass.world.records.index.ids(By::kEngineNode, node).size();
    return std::tuple{pass.world.is_draining(node), node != pass.volume.bookkeeping().last_node(), engines};
  };
  return std::ranges::min(replicas, {}, cost)->node();
}

// Those that the next engine is to use, or none while it has to wait.
std::vector<const v1::Replica*> enlist_replicas(Pass& pass) {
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

void appoint_engine(Pass& pass) {
  v1::Bookkeeping& books = pass.internal_status();
  if (books.engine_setback().count() > 0)
    pass.explain("the controller failed: " + books.engine_setback().error());
  if (pass.is_backing_off(books.engine_setback()) || pass.has_departing_engine() ||
      has_open_conflict(pass.volume))
    return;
  const std::string pinned = pinned_node(pass.volume);
  if (!pinned.empty() && !pass.world.is_ready(pinned))
    return pass.explain("it is to be attached on " + pinned + ", which is not ready");
  const std::vector<const v1::Replica*> replicas = enlist_replicas(pass);
  if (replicas.empty()) return;
  books.clear_gathering_since();
  raise_generation(pass.volume, books.generation() + 1);
  books.set_last_node(pinned.empty() ? choose_engine_node(pass, replicas) : pinned);
  v1::Engine& engine = *pass.volume.mutable_engine();
  engine.set_name(pass.part_name(kControllerPart, books.generation()));
  engine.set_node(books.last_node());
  engine.set_salvage(books.settled() || books.has_salvage_requested());
  *engine.mutable_troubled_since() = pass.now();
}

void start_process(Pass& pass) {
  const v1::Engine& engine = pass.volume.engine();
  if (!pass.world.is_ready(engine.node()) || pass.world.process(engine.node(), engine.name()) != nullptr)
    return;
  v1::ProcessSpec spec;
  spec.set_name(engine.name());
  spec.set_preferred_port(pass.internal_status().last_port());
  v1::ProcessSpec::Controller& controller = *spec.mutable_controller();
  controller.set_volume(pass.volume.name());
  controller.set_generation(pass.internal_status().generation());
  controller.set_salvage(engine.salvage());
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
  pass.tell_agent(engine.node(), "start " + engine.name(), spec);
}

// The endpoint closes first, so that the last look at the replicas comes after the last write.
void dismiss_engine(Pass& pass) {
  const bool is_quiet = pass.report != nullptr && pass.volume.endpoint().empty();
  const StepOutcome* closing = pass.outcome_of(kCloseEndpoint);
  if (pass.report != nullptr && !is_quiet && (closing == nullptr || !closing->has_failed()))
    return pass.tell_controller(kCloseEndpoint, v1::FrontendSetRequest{});
  if (is_quiet) pass.internal_status().set_settled(true);
  pass.drop_engine();
}

void drive_endpoint(Pass& pass) {
  const v1::Volume& volume = pass.volume;
  if (std::ranges::none_of(volume.tickets(), needs_endpoint)) {
    if (!volume.endpoint().empty()) pass.tell_controller(kCloseEndpoint, v1::FrontendSetRequest{});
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
      pass.tell_controller("change the NBD clients", request);
    return;
  }
  // What was asked for before the attach comes before the first write. Each of these soon ends either way.
  if (!pass.is_serving() || is_about_to_snapshot(pass) || is_reverting(volume) || is_expanding(volume))
    return;
  if (const StepOutcome* opening = pass.outcome_of(kOpenEndpoint);
      opening != nullptr && opening->failures >= kMaxFailures) {
    // Something else has taken its port.
    pass.internal_status().clear_last_port();
    return lose_engine(pass, opening->result ? "" : opening->result.error().message());
  }
  pass.tell_controller(kOpenEndpoint, request);
}

}  // namespace

void observe_engine(Pass& pass) {
  if (!pass.volume.has_engine()) return;
  const std::optional<Result<v1::VolumeReport>>& answer = pass.seen.engine;
  if (!pass.volume.engine().has_troubled_since())
    *pass.volume.mutable_engine()->mutable_troubled_since() = pass.now();
  answer && *answer ? note_answer(pass, **answer) : note_silence(pass);
  if (pass.volume.has_engine()) pass.wake_in(pass.is_serving() ? kWatchInterval : 2 * kProgressInterval);
}

void drive_engine(Pass& pass) {
  const std::string pinned = pinned_node(pass.volume);
  if (pass.volume.has_engine() &&
      (!pass.is_wanted() || (!pinned.empty() && pinned != pass.volume.engine().node()))) {
    dismiss_engine(pass);
    pass.report = nullptr;  // Nothing more is asked of it.
    return;
  }
  if (!pass.is_wanted()) {
    pass.internal_status().clear_gathering_since();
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
