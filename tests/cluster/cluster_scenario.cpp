#include "tests/cluster/cluster_scenario.h"

#include <fmt/ranges.h>

#include <list>

#include "manager/api/adoption.h"
#include "manager/state/store_move.h"
#include "tests/cluster/model_node.h"
#include "tests/cluster/users.h"

namespace drover {

using namespace std::chrono_literals;

namespace {

enum class Ending : std::uint8_t { kConvergence, kOlderRecords, kLostStore };
constexpr std::array kEndings{Ending::kConvergence,  Ending::kConvergence,  Ending::kConvergence,
                              Ending::kOlderRecords, Ending::kOlderRecords, Ending::kLostStore};

class ClusterScenario {
 public:
  ClusterScenario(SimulatedRuntime& runtime, Findings& findings) : world_{runtime, findings} {}

  void run() {
    const std::uint64_t illegal_before = illegal_transitions();
    start();
    const Task watchdog{[this](const std::stop_token& stop) {
      // Reconcilers that undo each other's work never come to rest, and commit without a pause.
      constexpr Revision kMaxCommitsPerSecond = 400;
      for (Revision earlier = 0; sleep_until(monotonic_now() + 1s, stop);)
        require(store_.revision() < std::exchange(earlier, store_.revision()) + kMaxCommitsPerSecond,
                "there is no livelock");
    }};
    const Ending ending = rng_.pick(kEndings);
    // No program here could restore the records of a later version.
    upgrades_ = ending == Ending::kConvergence;
    {
      const Clock::time_point end = monotonic_now() + 20s + world_.runtime.random_time(40s);
      const auto until_end = [this, end](Duration pause, auto action) {
        return Task{[this, end, pause, action] {
          for (; monotonic_now() < end && world_.findings.violation.empty();
               sleep_for(world_.runtime.random_time(pause)))
            action();
        }};
      };
      const std::array tasks{until_end(3s, [this] { users_.act(); }), until_end(3s, [this] { users_.act(); }),
                             until_end(10s, [this] { strike(); }), until_end(20s, [this] { strike(); })};
      sleep_for(world_.runtime.random_time(end - monotonic_now()));
      saved_ = store_.contents();
    }
    end_faults();
    if (ending == Ending::kConvergence) check_convergence();
    if (ending == Ending::kOlderRecords) check_older_records();
    if (ending == Ending::kLostStore) check_adoption();
    require(illegal_transitions() == illegal_before, "every record keeps to its state machine");
    stop_managers();
  }

  // Messages that are still on their way refer to the rest, which so has to outlive the runtime's tasks.
  void stop_nodes() { nodes_.clear(); }

 private:
  void start() {
    for (int number = 1; number <= 4; ++number)
      nodes_.emplace_back(world_, fmt::format("node-{}", number), fmt::format("127.0.2.{}", number))
          .start_agent();
    start_managers();
    set_up();
  }

  void set_up() {
    require(users_.ask([this](const Edit& edit) -> Result<void> {
      for (const ModelNode& node : nodes_) TRY(register_node(edit, node.registration()));
      v1::Settings settings;
      settings.set_replica_grace_seconds(5);
      settings.set_clones_per_node(static_cast<std::uint32_t>(1 + rng_.below(2)));
      settings.set_rebuilds_per_node(static_cast<std::uint32_t>(1 + rng_.below(2)));
      TRY(update_settings(edit, settings));
      v1::BackupTarget target;
      target.set_url("file:///backups");
      return set_backup_target(edit, target);
    }),
            "the cluster is set up");
  }

  void start_managers() {
    for (std::size_t index = 0; index < Managers::kCount; ++index) managers_.start(index);
  }
  void stop_managers() {
    for (std::size_t index = 0; index < Managers::kCount; ++index) managers_.kill(index);
  }
  template <class Condition>
  void require(const Condition& holds, const std::string& what) {
    world_.findings.require(holds, what);
  }

  void drain(const ModelNode& node, bool is_draining) {
    v1::UpdateNodeRequest request;
    request.set_draining(is_draining);
    require(users_.ask([&](const Edit& edit) { return update_node(edit, node.name(), request); }),
            "a drain is set");
  }

  // Each fault ends by itself.
  void strike() {
    ModelNode& node = rng_.pick(nodes_);
    const std::size_t manager = rng_.below(Managers::kCount);
    const Duration time = world_.runtime.random_time(rng_.one_in(3) ? 25s : 4s);
    const auto during = [&](const char* fault, const auto& begin, const auto& end) {
      log_info("FAULT: {} ({}, manager {}, {:.1f} s)", fault, node.name(), manager + 1, to_seconds(time));
      begin();
      sleep_for(time);
      end();
    };
    const auto nothing = [] {};
    const auto start_agent = [&node] { node.start_agent(); };
    switch (rng_.below(10)) {
      case 0:
        return during("lossy network", [&] { world_.fabric.make_lossy(time); }, nothing);
      case 1:
        return during("unreliable store", [&] { store_.make_unreliable(time); }, nothing);
      case 2:
        return during("lease expiry", [&] { store_.expire_lease(); }, nothing);
      case 3:
        if (std::exchange(is_manager_down_, true)) return;
        during(
            "manager down", [&] { managers_.kill(manager); },
            [&] { upgrades_&& rng_.one_in(2) ? managers_.upgrade(manager) : managers_.start(manager); });
        is_manager_down_ = false;
        return;
      case 4:
        return during(
            "clock step", [&] { world_.runtime.step_wall_clock(world_.runtime.random_time(48h) - 24h); },
            nothing);
      case 5:
        return during("agent down", [&] { node.stop_agent(); }, start_agent);
      case 6:
        return during("data plane crash", [&] { node.crash_data_plane(true); }, nothing);
      case 7:
        return during(
            "power cut",
            [&] {
              node.stop_agent();
              node.crash_data_plane(false);
            },
            start_agent);
      case 8:
        return during("hung node", [&] { world_.fabric.isolate(node.host(), time); }, nothing);
      default:
        return during("drain", [&] { drain(node, true); }, [&] { drain(node, false); });
    }
  }

  void end_faults() {
    sleep_for(Fabric::kLongestFault);
    log_info("the faults have ended");
  }

  static bool is_at_rest(const Volume& volume) {
    const auto has_work = [](const record::Hold& each) { return each.type() != record::Hold::CLONE; };
    return volume.status.robustness() == Robustness::HEALTHY && volume.status.leftovers().empty() &&
           std::ranges::none_of(volume.status.holds(), has_work) &&
           (is_shallow(volume) ||
            std::cmp_equal(volume.status.replicas_size(), volume.spec.number_of_replicas()));
  }

  void check_replicas(const std::string& name, const Volume& volume) {
    const KnownVolume& known = users_.volumes.at(name);
    for (const record::Replica& listed : volume.replicas()) {
      const ModelNode& node = *find_by(nodes_, listed.node(), &ModelNode::name);
      if (!node.disk().contains(listed.name())) return require(false, listed.name() + " exists");
      const ModelReplica& replica = *node.disk().at(listed.name());
      require(replica.is_whole && known.contents.contains(replica.tree.head),
              listed.name() + " has the volume's content");
      require(replica.image.empty() || node.images().is_ready(replica.image),
              listed.name() + " has its image");
      for (const auto& [snapshot, contents] : known.snapshots) {
        require(replica.tree.snapshots.contains(snapshot) &&
                    contents.contains(replica.tree.snapshots.at(snapshot).content),
                fmt::format("{} has the snapshot {}", listed.name(), snapshot));
      }
    }
  }

  void check_nothing_is_left() {
    users_.await_records("every record to go", [](const Records& records) {
      return records.volumes.empty() && records.backups.empty() && records.images.empty() &&
             records.children.untidy().empty();
    });
    require(world_.backups.empty(), "no backup is left in the target");
    for (const ModelNode& node : nodes_) {
      require(node.running().empty(),
              fmt::format("nothing runs on {}: {}", node.name(), fmt::join(node.running(), " ")));
      for (const auto& [name, replica] : node.disk()) require(false, name + " is not left");
      require(node.images().ids().empty(), "no image is left on " + node.name());
    }
  }

  // One at a time, and the version rises only after the last.
  void finish_upgrade() {
    for (std::size_t index = 0; index < Managers::kCount; ++index) {
      if (managers_.is_upgraded(index)) continue;
      const ClusterVersion before = managers_.records()->cluster_version;
      sleep_for(40s);
      require(managers_.records()->cluster_version == before, "the cluster version waits for every manager");
      managers_.upgrade(index);
    }
    users_.await_records("the next cluster version", [](const Records& records) {
      return records.cluster_version == kClusterVersion + 1;
    });
  }

  void check_convergence() {
    if (managers_.is_upgraded(0) || managers_.is_upgraded(1)) finish_upgrade();
    for (const auto& [name, known] : users_.volumes) {
      const std::optional<Volume> volume = users_.await(name, "health", is_at_rest);
      require(volume.has_value(), name + " still exists");
      if (volume) check_replicas(name, *volume);
      require(users_.verify(name), name + " can be read");
    }
    for (const auto& [name, contents] : users_.backups)
      require(world_.backups.contains(name) && contents.contains(world_.backups.at(name).content),
              name + " is in the target");
    users_.delete_everything();
    check_nothing_is_left();
  }

  bool has_copy(const std::string& name, const KnownVolume& known) const {
    return std::ranges::any_of(nodes_, [&](const ModelNode& node) {
      return std::ranges::any_of(node.disk(), [&](const auto& each) {
        return each.first.starts_with(name + "-") && each.second->is_whole &&
               known.contents.contains(each.second->tree.head);
      });
    });
  }

  // By `store restore`, or by copying the files, which nothing tells the manager of.
  void restore_saved_records() {
    stop_managers();
    const bool is_told = rng_.one_in(2);
    log_info("FAULT: older records, {}", is_told ? "restored" : "copied");
    store_.replace_contents(saved_);
    if (is_told) {
      const ProcessIdentity operator_process{"127.0.3.1"};
      const std::unique_ptr<Store> store = store_.connect(operator_process);
      RecordCopy copy = copy_records(*store).take();
      store_.replace_contents({});
      require(restore_records(std::move(copy), *store), "the records are restored");
    }
    start_managers();
  }

  // What has been made since becomes an orphan. No volume may serve older content, or lose its newest.
  void check_older_records() {
    for (const auto& [name, known] : users_.volumes) users_.await(name, "health", is_at_rest);
    restore_saved_records();
    sleep_for(1min);
    for (const auto& [name, known] : users_.volumes) {
      users_.verify(name);
      require(known.is_shallow || known.contents.contains(0) || has_copy(name, known),
              name + " still has its newest content");
    }
  }

  // By its id, or from one replica's directory.
  static v1::AdoptVolumeRequest adoption_of(const Volume& lost, bool by_directory) {
    v1::AdoptVolumeRequest request;
    if (!by_directory) request.set_id(lost.id);
    if (by_directory) request.set_directory(lost.status.replicas(0).name());
    if (by_directory) request.set_node(lost.status.replicas(0).node());
    return request;
  }

  // The store is lost. Each volume that needs no other comes back with its content.
  void check_adoption() {
    for (const auto& [name, known] : users_.volumes) users_.await(name, "health", is_at_rest);
    const ClusterState::View lost = managers_.records();
    stop_managers();
    log_info("FAULT: the store is lost");
    store_.replace_contents({});
    start_managers();
    set_up();
    sleep_for(10s);
    for (const auto& [name, known] : users_.volumes) {
      const Volume& volume = *lost->volume_named(name);
      if (volume.status.has_origin()) continue;
      const v1::AdoptVolumeRequest request =
          adoption_of(volume, volume.phase() == VolumePhase::DETACHED && rng_.one_in(2));
      require(users_.ask([&](const Edit& edit) -> Result<void> {
        TRY(adopt_volume(edit, name, request));
        return {};
      }),
              name + " is adopted");
      const std::optional<Volume> adopted = users_.await(
          name, "the adoption", [](const Volume& it) { return is_at_rest(it) && !it.status.outdated(); });
      if (adopted) check_replicas(name, *adopted);
      require(users_.verify(name), name + " can be read");
    }
  }

  ModelWorld world_;
  Rng& rng_ = world_.runtime.rng();
  SimulatedStore store_{world_.runtime};
  std::list<ModelNode> nodes_;
  Managers managers_{world_, store_};
  Users users_{world_, managers_};
  std::map<std::string, Record> saved_;
  bool is_manager_down_ = false;
  bool upgrades_ = false;
};

}  // namespace

Findings run_cluster_scenario(std::uint64_t seed) {
  Findings findings;
  SimulatedRuntime runtime{seed};
  std::optional<ClusterScenario> scenario{std::in_place, runtime, findings};
  runtime.run([&scenario] {
    scenario->run();
    scenario->stop_nodes();
  });
  findings.trace = runtime.trace();
  return findings;
}

}  // namespace drover
