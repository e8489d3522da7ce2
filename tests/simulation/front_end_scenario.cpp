#include "engine/controller/controller_daemon.h"
#include "engine/frontend/front_end.h"
#include "tests/simulation/operations.h"
#include "tests/simulation/replica_audit.h"
#include "tests/simulation/scenario.h"

namespace drover {
namespace {

using namespace std::chrono_literals;

constexpr int kFrontEndRounds = 14;
constexpr std::array<std::size_t, 6> kSizesBehindAFrontEnd{1, 2, 3, 3, 3, 5};
constexpr std::uint16_t kEndpointPort = 10809;

struct ServingController {
  std::unique_ptr<RunningController> running;
  std::unique_ptr<VolumeEndpoint> endpoint;
};

class FrontEndScenario {
 public:
  FrontEndScenario(SimulatedRuntime& runtime, Findings& findings) : runtime_{runtime}, findings_{findings} {
    operations_.may_kill_disks = false;
  }

  void run() {
    for (SimulatedNode& node : cluster_.nodes) nodes_.push_back(&node);
    supervise();
    sleep_for(2s);
    {
      const Task guest{[this] { be_the_guest(); }};
      for (int round = 0; round < kFrontEndRounds && findings_.violation.empty(); ++round) {
        log_info("round {}", round);
        supervise();
        if (serving_.running) run_round();
        sleep_for(cluster_.fabric.fault_time() / 2);
      }
      for (is_ending_ = true; !has_guest_ended_; sleep_for(1s)) supervise();
    }
    if (findings_.violation.empty()) findings_.require(audit(), "the replicas hold what was promised");
    end(serving_);
    cluster_.crash_replicas(nodes_, Crash::kKill);
  }

 private:
  FrontEndOptions options_for(const std::string& client) {
    const auto locate = [this](const ControllerLocation& known,
                               const std::stop_token& stop) -> Result<ControllerLocation> {
      while (location_.generation <= known.generation) TRY(sleep_until(runtime_.now() + 40ms, stop));
      return location_;
    };
    return {.volume = "vol",
            .client = client,
            .locate = locate,
            .silence_timeout = rng_.one_in(2) ? 1s : 15s,
            .max_log_bytes = rng_.one_in(2) ? 128 * kKiB : 64 * kMiB};
  }

  void open(FrontEnd& front_end, SimulatedProcess& process) {
    auto device = findings_.count("connect", process.run([&front_end] { return front_end.open_device(""); }));
    if (device) return guest_.add_front_end(process, std::move(device).take());
    findings_.require(device.error(), "a front end finds a controller");
  }

  void be_the_guest() {
    FrontEnd first{options_for("first")};
    FrontEnd second{options_for("second")};
    open(first, first_host_);
    while (!is_ending_ && findings_.violation.empty()) {
      const bool has_second = rng_.one_in(12);
      if (has_second) open(second, second_host_);
      guest_.work();
      if (has_second) guest_.drop_second_front_end();
      sleep_for(runtime_.random_time(rng_.one_in(2) ? 50ms : 1s));
      if (rng_.one_in(2)) guest_.read_back();
      findings_.require(!guest_.has_seen_error(), "the guest sees no error");
    }
    std::ignore = guest_.flush();
    guest_.disconnect();
    has_guest_ended_ = true;
  }

  void start_controller() {
    auto started = findings_.count("controller start", cluster_.start_controller());
    if (!started) return;
    ServingController next{std::move(started).take()};
    const HostPort address{next.running->process.identity.host, kEndpointPort};
    next.running->process.run([&] {
      ServedVolume& volume = next.running->controller->volume;
      volume.sessions.admit_only({"first", "second"});
      next.endpoint = std::make_unique<VolumeEndpoint>(
          as_served(volume), VolumeEndpoint::listen(address, "vol", false).take(), false);
    });
    // One that still runs goes on for a while, and its front ends may still be writing to it.
    ServingController superseded = std::exchange(serving_, std::move(next));
    sleep_for(runtime_.random_time(200ms));
    location_ = {address, location_.generation + 1};
    if (superseded.running) sleep_for(cluster_.fabric.fault_time());
    end(superseded);
  }

  static void end(ServingController& controller) {
    if (!controller.running) return;
    SimulatedCluster::kill(*controller.running);
    controller.running->process.run([&controller] { controller.endpoint.reset(); });
    controller.running.reset();
  }

  void supervise() {
    for (SimulatedNode* node : nodes_) std::ignore = cluster_.start_replica(*node);
    if (serving_.running && !serving_.running->controller->volume.replicas.active()->health && rng_.one_in(3))
      end(serving_);
    if (!serving_.running) start_controller();
  }

  void run_round() {
    RunningController& running = *serving_.running;
    {
      const Task faults{[&] {
        for (std::uint64_t count = rng_.below(3); count > 0; --count) {
          sleep_for(runtime_.random_time(100ms));
          disturb(running);
        }
      }};
      running.process.run([&] {
        if (rng_.one_in(2)) operations_.run_any(*running.controller);
      });
    }
    if (running.process.identity.is_dead()) return end(serving_);
    if (cluster_.uses_generations && rng_.one_in(6)) return start_controller();
    if (!rng_.one_in(6)) return;
    log_info("moving the controller");
    running.process.run([&] {
      serving_.endpoint.reset();
      std::ignore = running.controller->close();
    });
    end(serving_);
    start_controller();
  }

  void disturb(RunningController& running) {
    Fabric& fabric = cluster_.fabric;
    const std::string& controller = running.process.identity.host;
    const std::string& front_end = (rng_.one_in(4) ? second_host_ : first_host_).identity.host;
    const std::uint64_t choice = rng_.below(10);
    log_info("fault {}", choice);
    // What is late on a lossy fabric may arrive after the front end's next session has begun.
    if (choice < 3) fabric.make_lossy(runtime_.random_time(6s));
    if (choice == 3) fabric.cut(front_end, controller, fabric.fault_time());
    if (choice == 4) fabric.cut(controller, front_end, fabric.fault_time());
    if (choice == 5) fabric.isolate(controller, fabric.fault_time());
    if (choice == 6) cluster_.crash_replicas({rng_.pick(nodes_)}, Crash::kPowerCut);
    if (choice == 7 || choice == 8) SimulatedCluster::kill(running);
    if (choice >= 8) cluster_.crash_replicas(nodes_, Crash::kPowerCut);
  }

  Result<void> audit() {
    end(serving_);
    sleep_for(3 * Fabric::kLongestFault);
    findings_.faults_have_ended = true;
    supervise();
    if (!serving_.running) return fail(ErrorCode::kUnavailable, "no controller starts");
    Controller& controller = *serving_.running->controller;
    serving_.running->process.run([&] {
      controller.volume.sessions.admit_only({});
      for (const SimulatedNode* node : nodes_) operations_.rebuild(controller, *node);
      operations_.take_snapshot(controller);
    });
    end(serving_);
    cluster_.crash_replicas(nodes_, Crash::kPowerCut);
    for (SimulatedNode* node : nodes_) TRY(cluster_.start_replica(*node));
    return audit_replicas(cluster_, expected_);
  }

  SimulatedRuntime& runtime_;
  Findings& findings_;
  Rng& rng_ = runtime_.rng();
  ExpectedVolume expected_ = first_replica().expected;
  SimulatedCluster cluster_{runtime_, findings_, kSizesBehindAFrontEnd};
  SimulatedProcess& first_host_ = cluster_.new_process("127.0.2.1");
  SimulatedProcess& second_host_ = cluster_.new_process("127.0.2.2");
  std::vector<SimulatedNode*> nodes_;
  ServingController serving_;
  ControllerLocation location_;
  bool is_ending_ = false;
  bool has_guest_ended_ = false;
  Guest guest_{runtime_, expected_, findings_};
  Operations operations_{cluster_, guest_, expected_, findings_};
};

}  // namespace

Findings run_front_end_scenario(std::uint64_t seed) {
  Findings findings;
  SimulatedRuntime runtime{seed};
  FrontEndScenario scenario{runtime, findings};
  runtime.run([&scenario] { scenario.run(); });
  return findings;
}

}  // namespace drover
