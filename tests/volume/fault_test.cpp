// Random operations and faults on a replicated volume, against a model. Some volumes begin as linked or lazy
// clones. The seed fixes the choices; how the threads interleave is left to chance. DROVER_SEEDS sets how
// many seeds run, and DROVER_FIRST_SEED where they start.
#include <cstdlib>
#include <future>
#include <list>

#include "proto/flatten_rules.h"
#include "tests/support/seeds.h"
#include "tests/support/volume_model.h"
#include "tests/volume/clone_origin.h"
#include "tests/volume/exposure.h"

namespace drover {
namespace {

constexpr std::uint64_t kSize = 48 * kBlockBytes + 1024;
constexpr int kSteps = 60;
constexpr std::uint64_t kShards = 4;
constexpr Duration kTimeout = std::chrono::seconds{30};

struct WrongData : std::runtime_error {
  using runtime_error::runtime_error;
};

void require(const testing::AssertionResult& holds, const std::string& what) {
  if (!holds) throw WrongData{what + ": " + holds.message()};
}

void require(bool holds, const std::string& what) { require(testing::AssertionResult{holds}, what); }

// What a refusal or a full disk has stopped must have changed nothing.
bool is_refusal(const Result<void>& outcome) {
  return !outcome &&
         (outcome.error().code() == ErrorCode::kRefused || outcome.error().code() == ErrorCode::kNoSpace);
}

// A lazy clone's replica may still be reconnecting to its source. A controller too would ask again.
TreeContent fetched_tree_content_of(Replica& replica) {
  for (const Clock::time_point deadline = Clock::now() + kTimeout;;
       std::this_thread::sleep_for(std::chrono::milliseconds{2})) {
    try {
      return tree_content_of(replica);
    } catch (const std::runtime_error& error) {
      const bool is_unfetched = std::string_view{error.what()}.starts_with("the data has not come");
      if (!is_unfetched || Clock::now() >= deadline) throw;
    }
  }
}

// How often each thing was tried over all seeds, and how often it came out well.
struct Tally {
  struct Count {
    std::uint64_t tried = 0;
    std::uint64_t good = 0;
  };
  std::map<std::string, Count> counts;

  void note(const std::string& what, bool is_good) {
    ++counts[what].tried;
    counts[what].good += is_good ? 1 : 0;
  }
};

constexpr const char* kClientMustSucceed = "steps in which the client may see no error";
constexpr const char* kAllMustSucceed = "steps in which nothing may fail";

class Simulation {
 public:
  Simulation(std::uint64_t seed, const std::string& unsynced_files, Tally& tally)
      : tally_{tally}, rng_{seed}, cluster_{2 + rng_.below(2), kSize, seed} {
    for (Node& node : cluster_.nodes) node.disk.ignore_syncs_of(unsynced_files);
    if (seed % 5 < 3) return;
    origin_.emplace(cluster_, seed % 5 == 3 ? v1::CloneSpec::LINKED : v1::CloneSpec::LAZY, kSize, rng_);
    model_ = VolumeModel{snapshots_[CloneOrigin::kSnapshot] = origin_->content()};
  }

  void run() {
    using Step = Result<void> (Simulation::*)();
    std::vector<std::pair<std::size_t, Step>> weighted{
        {26, &Simulation::change},          {8, &Simulation::flush},      {8, &Simulation::check_read},
        {7, &Simulation::take_snapshot},    {5, &Simulation::remove_one}, {4, &Simulation::purge},
        {1, &Simulation::revert},           {1, &Simulation::expand},     {7, &Simulation::rebuild},
        {4, &Simulation::crash_replica},    {3, &Simulation::break_disk}, {3, &Simulation::fill_disks},
        {3, &Simulation::crash_controller}, {1, &Simulation::converge}};
    if (origin_)
      weighted.insert(weighted.end(), {{2, &Simulation::flatten}, {4, &Simulation::disturb_origin}});
    std::vector<Step> steps;
    for (const auto& [weight, step] : weighted) steps.insert(steps.end(), weight, step);
    for (int count = 0; count < kSteps; ++count) {
      exposure_.observe();
      may_be_refused_ = false;
      const Result<void> outcome = (this->*rng_.pick(steps))();
      tally_.note(kClientMustSucceed, exposure_.danger() != Danger::kAny);
      tally_.note(kAllMustSucceed, exposure_.danger() == Danger::kNone);
      if (!outcome) check_failure_has_cause(outcome.error());
      if (!outcome && !is_refusal(outcome)) recover();
    }
    must(converge());
  }

 private:
  struct Change {
    Range range;
    std::string data;
    std::future<Result<void>> outcome;
  };

  void check_failure_has_cause(const Error& error) const {
    if (error.code() == ErrorCode::kRefused && may_be_refused_) return;
    require(exposure_.danger() != Danger::kNone, "failed without a fault: " + error.message());
    require(error.code() != ErrorCode::kNoSpace || exposure_.has_full_disk(),
            "no disk is full, but: " + error.message());
  }

  Result<void> counted(const std::string& what, Result<void> outcome) {
    tally_.note(what, static_cast<bool>(outcome));
    return outcome;
  }

  // The loss of one replica is no business of the client's, and neither is its full disk.
  Result<void> as_client(Result<void> outcome) const {
    if (!outcome) require(exposure_.danger() == Danger::kAny, "the client saw: " + outcome.error().message());
    return outcome;
  }

  bool is_lazy() const { return origin_ && !origin_->is_linked(); }

  void submit(Change& change) {
    const bool is_trim = rng_.one_in(5);
    change.data = is_trim || rng_.one_in(8) ? std::string(change.range.length(), '\0')
                                            : rng_.bytes(change.range.length());
    const auto done = std::make_shared<std::promise<Result<void>>>();
    change.outcome = done->get_future();
    const BlockOperation operation = is_trim ? BlockOperation::kWriteZeros : BlockOperation::kWrite;
    cluster_.client->submit({.operation = operation,
                             .range = change.range,
                             .data = mutable_bytes_of(change.data),
                             .durable = rng_.one_in(10)},
                            [done](const IoOutcome& outcome) { done->set_value(outcome); });
  }

  // Several at once. Those that overlap must land in this order, unless one may have to wait for a source.
  Result<void> change_while(const std::function<void()>& meanwhile) {
    TRY(as_client(cluster_.run({BlockOperation::kPing})));
    const std::array<std::uint64_t, 3> units{1, 512, kBlockBytes};
    std::list<Change> changes;
    for (std::uint64_t count = 1 + rng_.below(4); count > 0; --count) {
      const Range range = rng_.range(model_.size(), 6 * kBlockBytes, rng_.pick(units));
      const auto shares_sector = [&](const Change& other) {
        return other.range.overlaps({round_down(range.begin, 512), round_up(range.end, 512)});
      };
      if (!is_lazy() || std::ranges::none_of(changes, shares_sector)) submit(changes.emplace_back(range));
    }
    meanwhile();
    Result<void> worst;
    for (Change& change : changes) {
      const Result<void> outcome = as_client(counted("writes", change.outcome.get()));
      if (!outcome && !is_refusal(outcome)) worst = outcome;
      outcome ? model_.write(change.range.begin, change.data)
              : model_.write_in_vain(change.range.begin, change.data);
    }
    return worst;
  }

  Result<void> change() {
    return change_while([] {});
  }

  Result<void> flush() {
    TRY(as_client(counted("flushes", cluster_.run({BlockOperation::kFlush}))));
    model_.flush();
    if (rng_.one_in(4)) cluster_.client.reset();
    return {};
  }

  Result<void> check_read() {
    const auto seen = cluster_.read();
    tally_.note("reads", static_cast<bool>(seen));
    if (!seen) return as_client(seen.error());
    require(same_bytes(*seen, model_.content()), "a read");
    return {};
  }

  // A purge runs beside the steps, and keeps a removed snapshot's name while it alters that layer.
  Result<void> snapshot_after_purge(const std::string& name, bool is_strict) const {
    for (const Clock::time_point deadline = Clock::now() + kTimeout;;
         std::this_thread::sleep_for(std::chrono::milliseconds{2})) {
      Result<void> taken = cluster_.snapshot(name, !is_strict);
      const bool waits =
          is_refusal(taken) && taken.error().message().find("is being purged") != std::string::npos;
      if (!waits || exposure_.danger() != Danger::kNone || is_rebuilding() || Clock::now() >= deadline)
        return taken;
    }
  }

  Result<void> take_snapshot() {
    const std::string name = "s" + std::to_string(rng_.below(8));
    if (snapshots_.contains(name)) return {};
    const bool is_strict = rng_.one_in(3);
    // A removed snapshot keeps its name while a rebuild runs.
    const bool is_name_kept = !used_names_.insert(name).second && is_rebuilding();
    const Result<void> taken = counted("snapshots", snapshot_after_purge(name, is_strict));
    may_be_refused_ = !taken && (is_name_kept || (is_strict && exposure_.has_dropped_replica()));
    if (!is_refusal(taken)) (taken ? snapshots_ : doubtful_)[name] = model_.content();
    if (taken) model_.flush();
    return taken;
  }

  Result<void> remove_one() {
    if (snapshots_.empty()) return {};
    const std::string name = rng_.pick(snapshots_).first;
    if (is_rebuilding()) return {};
    const Result<void> removed = counted("removals", cluster_.controller->snapshots.remove(named(name)));
    if (is_refusal(removed)) return removed;
    auto snapshot = snapshots_.extract(name);
    if (!removed) doubtful_.insert(std::move(snapshot));
    return removed;
  }

  Result<void> purge() {
    return is_rebuilding() ? Result<void>{} : counted("purges", cluster_.controller->snapshots.purge());
  }

  // For a change after which, if it fails, the volume may be either way.
  Result<void> become(VolumeModel after, const Result<void>& outcome) {
    if (outcome) {
      model_ = std::move(after);
    } else if (!is_refusal(outcome)) {
      alternative_ = std::move(after);
    }
    return outcome;
  }

  Result<void> revert() {
    if (snapshots_.empty() || is_rebuilding()) return {};
    TRY(flush());
    cluster_.client.reset();
    auto [name, content] = rng_.pick(snapshots_);
    content.resize(model_.size());
    return become(VolumeModel{content},
                  counted("reverts", cluster_.controller->snapshots.revert(named(name))));
  }

  Result<void> expand() {
    if (is_rebuilding()) return {};
    v1::VolumeExpandRequest request;
    request.set_size(model_.size() + 512 * (1 + rng_.below(40)));
    VolumeModel grown = model_;
    grown.grow(request.size());
    return become(grown, counted("expansions", cluster_.controller->volume.expand(request)));
  }

  // Goes on beside the steps that follow.
  Result<void> flatten() {
    v1::FlattenOrder order;
    order.set_fill(true);
    order.set_level(kEveryLevel);
    return counted("flattens", cluster_.controller->flattening.set_order(order));
  }

  // A linked clone's source lets go of what it has lent. A lazy clone's loses power, and is soon back.
  Result<void> disturb_origin() {
    Node& chosen = rng_.pick(origin_->nodes());
    if (origin_->is_linked()) {
      std::ignore = CloneOrigin::overwrite_and_purge(chosen);
      return {};
    }
    for (const bool all = rng_.one_in(2); Node & node : origin_->nodes()) {
      if (all || &node == &chosen) node.crash(any_crash());
    }
    const auto restart = [this] {
      for (Node& node : origin_->nodes()) must(node.start());
    };
    Result<void> changed = change_while(restart);
    restart();
    return changed;
  }

  void await_flatten() {
    for (must(flatten()); !is_flattened(must(cluster_.controller->flattening.dependencies()), kEveryLevel);
         std::this_thread::sleep_for(std::chrono::milliseconds{2})) {
      if (!must(cluster_.controller->flattening.dependencies()).working()) must(flatten());
    }
    require(must(cluster_.controller->flattening.dependencies()).shared_layers().empty(),
            "dependencies after a flatten");
  }

  bool is_rebuilding() const { return cluster_.modes().find("WO") != std::string::npos; }

  // Goes on beside the steps that follow.
  Result<void> rebuild() {
    Node& node = rng_.pick(cluster_.nodes);
    if (node.disk.fault_has_struck()) crash(node, Crash::kKill);
    if (!node.start()) return {};
    const std::stop_source at_once;
    at_once.request_stop();
    std::ignore = cluster_.add(node, at_once.get_token());
    exposure_.observe();
    for (std::uint64_t count = rng_.below(20); count > 0 && is_rebuilding(); --count) TRY(change());
    return {};
  }

  Crash any_crash() { return rng_.one_in(3) ? Crash::kKill : Crash::kPowerCut; }

  void crash(Node& node, Crash how) {
    exposure_.note_crash(node);
    node.crash(how);
  }

  Result<void> crash_replica() {
    return change_while([this] {
      Node& node = rng_.pick(cluster_.nodes);
      crash(node, any_crash());
    });
  }

  // It strikes in the middle of whatever comes next.
  Result<void> break_disk() {
    const Node& node = rng_.pick(cluster_.nodes);
    exposure_.note_failing_disk(node);
    SimulatedDisk& disk = node.disk;
    rng_.one_in(3) ? disk.fail_after(rng_.below(60), EIO) : disk.die_after(rng_.below(120));
    return {};
  }

  Result<void> fill_disks() {
    const bool frees = rng_.one_in(2);
    for (Node& node : cluster_.nodes) {
      if (rng_.one_in(3)) continue;
      exposure_.note_space(node, !frees);
      node.disk.set_free_bytes(frees ? std::nullopt : std::optional{rng_.below(12) * kBlockBytes});
    }
    return {};
  }

  Result<void> crash_controller() {
    exposure_.note_controller_death();
    std::ignore = change_while([this] { cluster_.controller->abandon(); });
    cluster_.kill_controller();
    for (const bool all = rng_.one_in(2); Node & node : cluster_.nodes) {
      if (all || rng_.one_in(4)) node.crash(any_crash());
    }
    return fail(ErrorCode::kUnavailable, "the controller was killed");
  }

  // As an operator would: first with what is reachable, and then with every replica mended.
  void recover() {
    cluster_.kill_controller();
    for (Node& node : cluster_.nodes) {
      node.disk.cancel_faults();
      if (node.disk.fault_has_struck()) node.crash(any_crash());
      if (!rng_.one_in(3)) std::ignore = node.start();
    }
    Result<std::string> seen = cluster_.start_controller() ? cluster_.read() : cancelled();
    if (!seen) {
      cluster_.kill_controller();
      mend_nodes();
      must(cluster_.start_controller());
      seen = must(cluster_.read());
    }
    if (auto other = std::exchange(alternative_, std::nullopt); other && other->settle_on(*seen))
      model_ = *other;
    require(model_.settle_on(*seen), "after recovery");
    const v1::SnapshotListResponse listed = must(cluster_.controller->snapshots.list());
    for (const v1::LayerInfo& layer : listed.layers()) {
      if (!layer.removed() && doubtful_.contains(layer.name()))
        snapshots_.insert(doubtful_.extract(layer.name()));
    }
    doubtful_.clear();
    exposure_.note_disks_mended();
    exposure_.note_all_noticed();
  }

  void mend_nodes() {
    for (Node& node : cluster_.nodes) {
      node.disk.cancel_faults();
      node.disk.set_free_bytes(std::nullopt);
      exposure_.note_space(node, false);
      if (node.disk.fault_has_struck() || (node.daemon && !node.replica().check_sound()))
        crash(node, Crash::kKill);
      must(node.start());
    }
  }

  Result<void> converge() {
    mend_nodes();
    // A read asks one member only. A flush finds all those that have gone unnoticed, which may be too many.
    if (!cluster_.run({BlockOperation::kFlush}) || !cluster_.read()) recover();
    must(check_read());
    // A rebuild that a fault has doomed may have to end first.
    for (const Node& node : cluster_.nodes) std::ignore = cluster_.add(node);
    for (const Node& node : cluster_.nodes) must(cluster_.add(node));
    must(flush());
    if (origin_ && rng_.one_in(3)) await_flatten();
    if (rng_.one_in(2)) must(cluster_.purge_and_wait());
    TreeContent expected = snapshots_;
    expected[kHeadName] = model_.content();
    for (const Node& node : cluster_.nodes) {
      TreeContent seen = fetched_tree_content_of(node.replica());
      require(seen.size() == expected.size(), "the number of snapshots");
      for (const auto& [name, content] : expected)
        require(same_bytes(seen[name], content), name + " on one replica");
    }
    const v1::ScrubReportByReplica reports = must(cluster_.controller->scrubs.run({}));
    for (const auto& [url, report] : reports.replicas())
      require(report.damaged_blocks() == 0 && report.error().empty(), "a scrub");
    exposure_.note_disks_mended();
    exposure_.note_all_noticed();
    return {};
  }

  Tally& tally_;
  Rng rng_;
  Cluster cluster_;
  Exposure exposure_{cluster_};
  std::optional<CloneOrigin> origin_;
  VolumeModel model_{std::string(kSize, '\0')};
  std::optional<VolumeModel> alternative_;
  TreeContent snapshots_;
  TreeContent doubtful_;
  std::set<std::string> used_names_;
  bool may_be_refused_ = false;  // The present step, by a rule and not by a fault.
};

// Otherwise the faults could hide an operation that never works, or switch the checks off.
void expect_enough_success(const Tally& tally) {
  constexpr std::uint64_t kMinSample = 20;
  for (const auto& [what, count] : tally.counts) {
    fmt::print(stderr, "{}: {} of {}\n", what, count.good, count.tried);
    const std::uint64_t least_percent = what == kAllMustSucceed ? 40 : 60;
    if (count.tried < kMinSample) continue;
    EXPECT_GE(100 * count.good, least_percent * count.tried) << what;
  }
}

struct Faults : testing::TestWithParam<std::uint64_t> {};

TEST_P(Faults, LoseNothingFlushedAndHealOnceTheyStop) {
  Tally tally;
  for (const std::uint64_t seed : seeds_of_shard(GetParam(), kShards, 300)) {
    fmt::print(stderr, "seed {}\n", seed);
    try {
      Simulation{seed, "", tally}.run();
    } catch (const std::exception& error) {
      FAIL() << "seed " << seed << ": " << error.what();
    }
  }
  expect_enough_success(tally);
}

INSTANTIATE_TEST_SUITE_P(Shard, Faults, testing::Range<std::uint64_t>(0, kShards));

// Lost data or a lost journal shows as wrong data. A lost block map is noticed when its replica opens.
TEST(FaultTest, CatchesARemovedSync) {
  for (const auto& [files, symptom] :
       {std::pair{".img", "after recovery"}, std::pair{"journal-1", "after recovery"},
        std::pair{".map", "lacks records"}}) {
    bool caught = false;
    Tally tally;
    for (std::uint64_t seed = 0; seed < 100 && !caught; ++seed) {
      try {
        Simulation{seed, files, tally}.run();
      } catch (const std::exception& error) {
        caught = std::string_view{error.what()}.find(symptom) != std::string_view::npos;
      }
    }
    EXPECT_TRUE(caught) << "without the sync of " << files;
  }
}

}  // namespace
}  // namespace drover
