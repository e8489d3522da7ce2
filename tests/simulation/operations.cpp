#include "tests/simulation/operations.h"

#include "engine/rpc/job_status.h"

namespace drover {
namespace {

using namespace std::chrono_literals;

v1::SnapshotName snapshot_named(const std::string& name) {
  v1::SnapshotName snapshot;
  snapshot.set_name(name);
  return snapshot;
}

bool is_rebuilding(Controller& controller) { return controller.volume.activities.has(Activity::kRebuild); }

// A refusal has changed nothing. After any other failure, the change may have been made.
bool may_have_changed(const Result<void>& outcome) {
  return outcome || outcome.error().code() != ErrorCode::kRefused;
}

}  // namespace

void Operations::run_any(Controller& controller) {
  for (const ListedReplica& replica : controller.volume.replicas.listed()) {
    if (replica.mode != ListedReplica::Mode::kFailed || rng_.one_in(4)) continue;
    const SimulatedNode& node = *std::ranges::find(cluster_.nodes, replica.address, &SimulatedNode::address);
    if (node.daemon) return rebuild(controller, node);
  }
  const std::uint64_t choice = is_rebuilding(controller) ? 0 : rng_.below(10);
  if (choice < 5) return void(take_snapshot(controller));
  if (choice < 8) return remove_snapshot(controller);
  choice == 8 ? expand(controller) : scrub(controller);
}

std::string Operations::take_snapshot(Controller& controller) {
  v1::SnapshotCreateRequest request;
  request.set_name(fmt::format("s{}", ++snapshots_tried_));
  request.set_skip_unhealthy(!rng_.one_in(4));
  log_info("taking the snapshot {}", request.name());

  SectorModel content = expected_.head;
  const std::uint64_t connection = guest_.unbroken_connection();
  expected_.snapshot_under_way = &content;
  const auto taken = findings_.count("snapshot", controller.snapshots.create(request));
  expected_.snapshot_under_way = nullptr;
  if (connection != 0 && connection == guest_.unbroken_connection())
    content.make_durable(SectorModel::Certain::kAcknowledged);
  expected_.snapshots.insert({request.name(), {std::move(content), static_cast<bool>(taken)}});
  return request.name();
}

void Operations::remove_snapshot(Controller& controller) {
  std::vector<std::string> names;
  for (const auto& [name, snapshot] : expected_.snapshots) {
    if (snapshot.must_exist) names.insert(names.end(), name == kLargeSnapshot ? 4 : 1, name);
  }
  if (names.empty()) return;
  const std::string name = rng_.pick(names);
  log_info("removing the snapshot {}", name);
  const Result<void> removed = findings_.count("remove", controller.snapshots.remove(snapshot_named(name)));
  if (may_have_changed(removed)) expected_.snapshots.at(name).must_exist = false;
  if (!removed) return;
  expected_.snapshots.erase(name);
  // By chance alone, a crash would seldom fall between two syncs of a merge.
  if (!findings_.faults_have_ended && may_kill_disks && rng_.one_in(3)) {
    log_info("every disk will die soon");
    for (SimulatedNode& node : cluster_.nodes) node.disk.die_after_syncs(1 + rng_.below(16));
  }
  std::ignore = findings_.count(name == kLargeSnapshot ? "purge of several steps" : "purge",
                                controller.snapshots.purge());
}

void Operations::expand(Controller& controller) {
  v1::VolumeExpandRequest request;
  request.set_size(controller.volume.replicas.size() + 512 * (1 + rng_.below(40)));
  log_info("expanding to {}", request.size());
  if (findings_.count("expand", controller.volume.expand(request))) expected_.min_size = request.size();
}

void Operations::scrub(Controller& controller) {
  log_info("scrubbing");
  const auto reports = findings_.count("scrub", controller.scrubs.run({}));
  if (!reports) return;
  for (const auto& [url, report] : reports->replicas()) {
    findings_.require(report.damaged_blocks() == 0, "no crash leaves damage");
    if (findings_.faults_have_ended) findings_.require(report.error().empty(), "a scrub ends well");
  }
}

void Operations::rebuild(Controller& controller, const SimulatedNode& node) {
  v1::ReplicaAddRequest request;
  request.set_address(node.address.text());
  request.set_force(true);  // It may still be the copy that it began as, which belongs to no volume.
  // Some go on beside the operations that follow.
  const std::stop_source stop_waiting;
  if (!findings_.faults_have_ended && rng_.one_in(3)) stop_waiting.request_stop();
  const Result<void> added = controller.rebuilds.add_replica(request, stop_waiting.get_token());
  if (!stop_waiting.stop_requested()) std::ignore = findings_.count("rebuild", added);
}

void Operations::revert(Controller& controller) {
  if (expected_.snapshots.empty() || expected_.has_unseen_revert || is_rebuilding(controller)) return;
  const auto& [name, snapshot] = rng_.pick(expected_.snapshots);
  // The guest reads back only where it works, and that snapshot differs from the rest elsewhere too.
  if (!snapshot.must_exist || name == kLargeSnapshot) return;
  log_info("reverting to {}", name);
  const Result<void> reverted = findings_.count("revert", controller.snapshots.revert(snapshot_named(name)));
  if (!may_have_changed(reverted)) return;
  expected_.has_unseen_revert = true;
  reverted ? void(expected_.head = snapshot.content) : void(expected_.head_if_reverted = snapshot.content);
}

void Operations::purge_and_wait(Controller& controller) {
  bool is_running = static_cast<bool>(findings_.count("purge", controller.snapshots.purge()));
  for (; is_running; sleep_for(50ms)) {
    is_running = false;
    const auto statuses = findings_.count("purge status", controller.snapshots.purge_status());
    if (!statuses) return;
    for (const auto& [url, status] : statuses->replicas()) {
      if (!status.error().empty())
        findings_.require(Error{ErrorCode::kIo, status.error()}, "a purge ends well");
      is_running |= status.state() == kJobInProgress;
    }
  }
}

}  // namespace drover
