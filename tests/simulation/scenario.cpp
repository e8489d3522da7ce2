#include "tests/simulation/scenario.h"

#include "tests/simulation/operations.h"
#include "tests/simulation/replica_audit.h"

namespace drover {
namespace {

using namespace std::chrono_literals;

constexpr int kRounds = 16;
constexpr std::array<std::size_t, 8> kClusterSizes{1, 2, 2, 3, 3, 3, 3, 5};
constexpr Duration kRecoveryTimeout = 30s;

class Scenario {
 public:
  Scenario(SimulatedRuntime& runtime, Findings& findings) : runtime_{runtime}, findings_{findings} {}

  void run() {
    for (SimulatedNode& node : cluster_.nodes) std::ignore = cluster_.start_replica(node);
    findings_.require(ensure_controller(), "the first start");
    // It rebuilds the other replicas from one, and mostly gets the time for that.
    if (!rng_.one_in(8)) sleep_for(2s);
    for (int round = 0; round < kRounds && findings_.violation.empty(); ++round) {
      log_info("round {}", round);
      supervise();
      if (serving_) run_round();
      sleep_for(cluster_.fabric.fault_time() / 2);
    }
    if (findings_.violation.empty()) findings_.require(converge(), "the volume heals once the faults end");
    if (findings_.violation.empty())
      findings_.require(work_without_faults(), "the replicas hold what was promised");
    end_controller();
    cluster_.crash_replicas(all_nodes(), Crash::kKill);
  }

 private:
  std::vector<SimulatedNode*> all_nodes() {
    std::vector<SimulatedNode*> nodes;
    nodes.reserve(cluster_.nodes.size());
    for (SimulatedNode& node : cluster_.nodes) nodes.push_back(&node);
    return nodes;
  }

  template <class Action>
  auto on_controller(Action action) {
    return serving_->process.run([&] { return action(*serving_->controller); });
  }

  Result<void> ensure_controller() {
    if (!serving_) serving_ = TRY(findings_.count("controller start", cluster_.start_controller()));
    return {};
  }

  void end_controller() {
    if (serving_) SimulatedCluster::kill(*serving_);
    guest_.disconnect();
    serving_.reset();
  }

  // What a manager and the guest's owner would do, though not always at once.
  void supervise() {
    for (SimulatedNode& node : cluster_.nodes) {
      if (!rng_.one_in(4)) std::ignore = cluster_.start_replica(node);
    }
    if (guest_.has_seen_error()) {
      // It must not succeed if acknowledged writes have been lost.
      if (rng_.one_in(2)) std::ignore = guest_.flush();
      guest_.disconnect();
    }
    if (serving_ && !serving_->controller->volume.replicas.active()->health && rng_.one_in(3))
      end_controller();
    std::ignore = ensure_controller();
  }

  void run_round() {
    const bool reverts = rng_.one_in(8);
    if (reverts || rng_.one_in(10)) guest_.disconnect();
    const bool is_connected = !reverts && guest_.connect(*serving_);
    {
      const Task faults{[this] { inject_faults(); }};
      const Task requests{[this] { guest_.work(); }};
      on_controller([&](Controller& controller) {
        if (reverts) return operations_.revert(controller);
        for (std::uint64_t count = is_connected ? rng_.below(3) : 0; count > 0; --count)
          operations_.run_any(controller);
      });
    }
    if (successor_) guest_.expect_to_be_fenced(*serving_);
    if (successor_ || serving_->process.identity.is_dead()) end_controller();
    if (successor_) serving_ = std::move(successor_);
  }

  Crash any_crash() { return rng_.one_in(3) ? Crash::kKill : Crash::kPowerCut; }

  void inject_faults() {
    if (rng_.one_in(4)) cluster_.fabric.make_lossy(runtime_.random_time(rng_.one_in(2) ? 100ms : 3s));
    const std::array<int, 6> counts{0, 0, 1, 1, 1, 3};
    for (int count = rng_.pick(counts); count > 0; --count) {
      sleep_for(runtime_.random_time(rng_.one_in(3) ? 150ms : 25ms));
      rng_.one_in(4) ? disturb_controller() : disturb(rng_.pick(cluster_.nodes));
    }
  }

  void disturb(SimulatedNode& node) {
    Fabric& fabric = cluster_.fabric;
    const std::string& host = node.address.host;
    const std::string& other =
        rng_.one_in(4) ? rng_.pick(cluster_.nodes).address.host : serving_->process.identity.host;
    const Duration time = fabric.fault_time();
    const std::uint64_t choice = rng_.below(10);
    if (choice < 3) {
      cluster_.crash_replicas({&node}, any_crash());
      if (rng_.one_in(2)) std::ignore = cluster_.start_replica(node);
    } else if (choice < 5) {
      log_info("isolating {} for {:.3f} s", host, to_seconds(time));
      fabric.isolate(host, time);
    } else if (choice < 7) {
      log_info("cutting one way between {} and {} for {:.3f} s", host, other, to_seconds(time));
      choice == 5 ? fabric.cut(host, other, time) : fabric.cut(other, host, time);
    } else if (choice < 8) {
      log_info("stalling the disk of {} for {:.3f} s", host, to_seconds(time));
      node.disk_stalled_until = runtime_.now() + time;
    } else {
      log_info("the disk of {} will fail", host);
      choice == 8 ? node.disk.fail_after(rng_.below(40), EIO) : node.disk.die_after(rng_.below(80));
    }
  }

  void disturb_controller() {
    const std::uint64_t choice = rng_.below(cluster_.uses_generations && !successor_ ? 7 : 4);
    if (choice == 0 || choice == 1) SimulatedCluster::kill(*serving_);
    if (choice == 1 || choice == 2) cluster_.crash_replicas(all_nodes(), Crash::kPowerCut);
    if (choice == 3 || choice == 4) {
      log_info("isolating the controller");
      cluster_.fabric.isolate(serving_->process.identity.host, cluster_.fabric.fault_time());
    }
    if (choice < 4) return;
    if (choice == 5) split_network();
    // The manager has given the controller up, although that still runs.
    given_up_ = &serving_->process;
    if (auto started = findings_.count("takeover", cluster_.start_controller()))
      successor_ = std::move(started).take();
  }

  // The present controller keeps one replica, and the next one gets all the others.
  void split_network() {
    const SimulatedNode& kept = rng_.pick(cluster_.nodes);
    log_info("leaving the controller only {}", kept.address.host);
    for (const SimulatedNode& node : cluster_.nodes) {
      cluster_.fabric.cut(&node == &kept ? cluster_.next_controller_host() : serving_->process.identity.host,
                          node.address.host, Fabric::kLongestFault);
    }
  }

  Result<void> converge() {
    log_info("the faults end");
    for (SimulatedNode& node : cluster_.nodes) node.disk.cancel_faults();
    sleep_for(3 * Fabric::kLongestFault);
    for (SimulatedNode& node : cluster_.nodes) TRY(cluster_.start_replica(node));
    sleep_for(Fabric::kLongestFault);
    if (!guest_.flush() || guest_.has_seen_error()) guest_.disconnect();

    // A controller recovers by itself, unless another has tried to take over.
    if (serving_ && &serving_->process == given_up_) end_controller();
    for (const Clock::time_point deadline = runtime_.now() + kRecoveryTimeout; serving_; sleep_for(200ms)) {
      const Result<void> health = serving_->controller->volume.replicas.active()->health;
      if (health && !serving_->controller->volume.activities.has(Activity::kRebuild)) break;
      if (!health && health.error().code() == ErrorCode::kDenied) end_controller();
      if (runtime_.now() > deadline)
        return health ? fail(ErrorCode::kUnavailable, "a rebuild goes on") : health;
    }
    findings_.faults_have_ended = true;
    TRY(ensure_controller());
    for (const SimulatedNode& node : cluster_.nodes)
      on_controller([&](Controller& controller) { operations_.rebuild(controller, node); });
    findings_.require(serving_->controller->volume.replicas.active()->members.size() == cluster_.nodes.size(),
                      "every replica is a member again");
    return guest_.connect(*serving_);
  }

  Result<void> work_without_faults() {
    TRY(on_controller([this](Controller& controller) -> Result<void> {
      {
        const Task requests{[this] { guest_.work(); }};
        operations_.take_snapshot(controller);
        operations_.expand(controller);
        operations_.remove_snapshot(controller);
      }
      TRY(guest_.flush());
      if (rng_.one_in(3)) {
        guest_.disconnect();
        operations_.revert(controller);
        TRY(guest_.connect(*serving_));
      }
      operations_.take_snapshot(controller);  // So that the audit covers the head.
      operations_.purge_and_wait(controller);
      if (rng_.one_in(3)) operations_.scrub(controller);
      return {};
    }));
    // The audit reads what the disks hold, and not what the processes remember.
    end_controller();
    cluster_.crash_replicas(all_nodes(), Crash::kPowerCut);
    for (SimulatedNode& node : cluster_.nodes) TRY(cluster_.start_replica(node));
    return audit_replicas(cluster_, expected_);
  }

  SimulatedRuntime& runtime_;
  Findings& findings_;
  Rng& rng_ = runtime_.rng();
  ExpectedVolume expected_ = first_replica().expected;
  SimulatedCluster cluster_{runtime_, findings_, kClusterSizes};
  std::unique_ptr<RunningController> serving_;
  std::unique_ptr<RunningController> successor_;
  const SimulatedProcess* given_up_ = nullptr;
  Guest guest_{runtime_, expected_, findings_};
  Operations operations_{cluster_, guest_, expected_, findings_};
};

}  // namespace

Findings run_scenario(std::uint64_t seed) {
  Findings findings;
  SimulatedRuntime runtime{seed};
  Scenario scenario{runtime, findings};
  runtime.run([&scenario] { scenario.run(); });
  findings.trace = runtime.trace();
  return findings;
}

}  // namespace drover
