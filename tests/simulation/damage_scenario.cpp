#include <algorithm>

#include "tests/simulation/operations.h"
#include "tests/simulation/replica_audit.h"
#include "tests/simulation/scenario.h"

namespace drover {
namespace {

using namespace std::chrono_literals;

constexpr int kDamageRounds = 12;
constexpr std::array<std::size_t, 4> kSizesWithAMinority{3, 3, 3, 5};
// A part of the name of each kind of file.
constexpr std::array kKindsOfFile{"volume-head", "volume-snap", ".sums", ".map", ".meta", "journal-"};

class DamageScenario {
 public:
  DamageScenario(SimulatedRuntime& runtime, Findings& findings) : runtime_{runtime}, findings_{findings} {
    operations_.may_kill_disks = false;
  }

  void run() {
    findings_.require(run_rounds(), "the volume serves and heals");
    end_controller();
    cluster_.crash_replicas(nodes_, Crash::kKill);
  }

 private:
  Result<void> run_rounds() {
    for (SimulatedNode& node : cluster_.nodes) nodes_.push_back(&node);
    TRY(bring_all_back());
    TRY(scrub());  // The first replica is of format 1, and its blocks have no checksums until they are read.
    while (bad_nodes_.size() < nodes_.size() / 2) {
      SimulatedNode* node = rng_.pick(nodes_);
      if (!std::exchange(node->has_bad_disk, true)) bad_nodes_.push_back(node);
    }
    for (int round = 0; round < kDamageRounds && findings_.violation.empty(); ++round) {
      log_info("round {}", round);
      TRY(run_round());
    }
    return audit();
  }

  Result<void> run_round() {
    TRY(guest_.connect(*serving_));
    const bool spoils_writes = rng_.one_in(2);
    for (SimulatedNode* node : bad_nodes_) {
      if (spoils_writes)
        node->disk.spoil_next_write(rng_.one_in(2) ? BadWrite::kLost : BadWrite::kMisdirected,
                                    rng_.pick(kKindsOfFile));
    }
    work();
    for (SimulatedNode* node : bad_nodes_) {
      for (std::uint64_t count = rng_.below(4); count > 0; --count) flip_a_bit(*node);
    }
    if (rng_.one_in(2)) work();
    if (rng_.one_in(2)) crash();
    for (SimulatedNode* node : bad_nodes_) node->disk.cancel_faults();
    TRY(bring_all_back());
    TRY(guest_.connect(*serving_));
    work();
    // A disk that loses both a block's write and its checksum's is found only by a scrub.
    return spoils_writes || rng_.one_in(3) ? scrub() : Result<void>{};
  }

  void work() {
    {
      const Task requests{[this] { guest_.work(); }};
      serving_->process.run([this] {
        const std::uint64_t choice = rng_.below(8);
        if (choice < 2) operations_.take_snapshot(*serving_->controller);
        if (choice == 2) operations_.remove_snapshot(*serving_->controller);
        if (choice == 3) operations_.expand(*serving_->controller);
      });
    }
    findings_.require(!guest_.has_seen_error(), "the guest sees no error");
  }

  // Mostly where the guest works, and where a journal's turn has its records.
  void flip_a_bit(SimulatedNode& node) {
    std::vector<std::string> names = node.disk.list(kReplicaDirectory).take();
    const std::string kind = rng_.one_in(2) ? ".img" : rng_.pick(kKindsOfFile);
    std::erase_if(names, [&kind](const std::string& name) {
      return kind == ".img" ? !name.ends_with(kind) : name.find(kind) == std::string::npos;
    });
    if (names.empty()) return;
    const std::string path = fmt::format("{}/{}", kReplicaDirectory, rng_.pick(names));
    const std::uint64_t size = node.disk.open(path, OpenMode::kRead).take()->info()->size;
    if (size == 0) return;
    const std::vector<Range> areas = busy_ranges(kFirstVolumeSize);
    const Range area = rng_.pick(areas);
    const std::uint64_t in_volume = area.begin + rng_.below(area.length());
    std::uint64_t offset = rng_.below(size);
    if (path.ends_with(".img")) offset = in_volume;
    if (path.ends_with(".sums")) offset = 8 + in_volume / kBlockBytes * 8;
    if (kind == "journal-" && rng_.one_in(2)) offset = round_down(offset, kBlockBytes) + rng_.below(96);
    log_info("flipping a bit at {} of {} on {}", offset, path, node.address.host);
    node.disk.flip_bit(path, offset);
  }

  void crash() {
    const std::uint64_t choice = rng_.below(3);
    if (choice < 2) end_controller();
    if (choice > 0)
      cluster_.crash_replicas(choice == 1 ? nodes_ : bad_nodes_,
                              rng_.one_in(3) ? Crash::kKill : Crash::kPowerCut);
    sleep_for(2 * Fabric::kLongestFault);
  }

  void end_controller() {
    if (serving_) SimulatedCluster::kill(*serving_);
    guest_.disconnect();
    serving_.reset();
  }

  // As a manager does with a replica that does not open.
  Result<void> start_or_replace(SimulatedNode& node) {
    if (findings_.count("opening a replica", cluster_.start_replica(node))) return {};
    for (const std::string& name : TRY(node.disk.list(kReplicaDirectory)))
      TRY(node.disk.remove(fmt::format("{}/{}", kReplicaDirectory, name)));
    return cluster_.start_replica(node);
  }

  Result<void> bring_all_back() {
    for (int attempt = 0; attempt < 5; ++attempt, sleep_for(3s)) {
      for (SimulatedNode* node : nodes_) TRY(start_or_replace(*node));
      if (!serving_) serving_ = TRY(cluster_.start_controller());
      Controller& controller = *serving_->controller;
      std::vector<SimulatedNode*> stuck;
      for (SimulatedNode* node : nodes_) {
        v1::ReplicaAddRequest request;
        request.set_address(node->address.text());
        request.set_force(true);
        if (!serving_->process.run([&] { return controller.rebuilds.add_replica(request, {}); }))
          stuck.push_back(node);
      }
      if (stuck.empty()) return {};
      if (std::ranges::all_of(stuck, &SimulatedNode::has_bad_disk))
        cluster_.crash_replicas(stuck, Crash::kKill);
    }
    return fail(ErrorCode::kUnavailable, "a replica does not come back");
  }

  // Gives the number of damaged blocks that it has found.
  Result<std::uint64_t> scrub_once() {
    std::uint64_t damaged = 0;
    for (const auto reports =
             TRY(serving_->process.run([this] { return serving_->controller->scrubs.run({}); }));
         const auto& [url, report] : reports.replicas()) {
      if (!report.error().empty()) return fail(ErrorCode::kCorrupt, "{}: {}", url, report.error());
      damaged += report.damaged_blocks() + (report.rebuilt() ? 1 : 0);
    }
    return damaged;
  }

  Result<void> scrub() {
    log_info("scrubbing");
    // It fails for a replica that a failed change or another scrub has just taken out.
    if (findings_.count("scrub", scrub_once())) return {};
    TRY(bring_all_back());
    TRY(scrub_once());
    return {};
  }

  Result<void> audit() {
    TRY(bring_all_back());
    TRY(scrub());
    TRY(bring_all_back());
    findings_.faults_have_ended = true;
    for (SimulatedNode* node : bad_nodes_) node->has_bad_disk = false;
    findings_.require(TRY(scrub_once()) == 0, "a second scrub finds nothing");
    TRY(guest_.connect(*serving_));
    TRY(guest_.flush());
    serving_->process.run([this] { operations_.take_snapshot(*serving_->controller); });
    end_controller();
    cluster_.crash_replicas(nodes_, Crash::kPowerCut);
    for (SimulatedNode* node : nodes_) TRY(cluster_.start_replica(*node));
    return audit_replicas(cluster_, expected_);
  }

  SimulatedRuntime& runtime_;
  Findings& findings_;
  Rng& rng_ = runtime_.rng();
  ExpectedVolume expected_ = first_replica().expected;
  SimulatedCluster cluster_{runtime_, findings_, kSizesWithAMinority};
  std::vector<SimulatedNode*> nodes_;
  std::vector<SimulatedNode*> bad_nodes_;
  std::unique_ptr<RunningController> serving_;
  Guest guest_{runtime_, expected_, findings_};
  Operations operations_{cluster_, guest_, expected_, findings_};
};

}  // namespace

Findings run_damage_scenario(std::uint64_t seed) {
  Findings findings;
  SimulatedRuntime runtime{seed};
  DamageScenario scenario{runtime, findings};
  runtime.run([&scenario] { scenario.run(); });
  return findings;
}

}  // namespace drover
