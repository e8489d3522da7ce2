// Random histories of one replica, against strings.
#include "tests/support/replica_rig.h"

namespace drover {
namespace {

// Ends inside a block.
constexpr std::uint64_t kSize = 40 * kBlockBytes + 1536;

class History {
 public:
  explicit History(std::uint64_t seed)
      : rng_{seed},
        backing_{rng_.one_in(2) ? "" : rng_.bytes(10 * kBlockBytes + 512)},
        rig_{kSize, seed, backing_, kFirstFormat},
        model_{backing_ + std::string(kSize - backing_.size(), '\0')} {}

  void step() {
    const std::uint64_t roll = rng_.below(100);
    if (roll < 65) {
      change_content(roll < 45);
    } else if (roll < 75) {
      roll == 65 || roll == 66 ? upgrade()
                               : must(rng_.one_in(4) ? rig_->io.checkpoint() : rig_->io.flush(++flushes_));
      model_.flush();
    } else if (roll < 84) {
      take_snapshot();
    } else if (roll < 92) {
      rig_.restart(rng_.one_in(3) ? Crash::kKill : Crash::kPowerCut);
      ASSERT_TRUE(model_.settle_on(content_of(*rig_.replica)));
    } else if (!snapshots_.empty()) {
      const auto& [name, content] = rng_.pick(snapshots_);
      roll < 96 ? revert(name, content) : check_clone(name, content);
    }
    ASSERT_TRUE(same_bytes(content_of(*rig_.replica), model_.content()));
  }

  void check_everything() {
    for (const Interval& interval : must(rig_->io.layout({0, model_.size()}, SIZE_MAX - 1))) {
      const Bytes bytes = bytes_of(model_.content()).subspan(interval.range.begin, interval.range.length());
      ASSERT_TRUE(interval.kind == IntervalKind::kData || is_all_zero(bytes));
    }
    must(rig_->close());
    rig_.restart(Crash::kPowerCut);
    snapshots_[kHeadName] = model_.content();
    ASSERT_TRUE(tree_content_of(*rig_.replica) == snapshots_);
  }

 private:
  void change_content(bool with_data) {
    const std::array<std::uint64_t, 3> units{1, 512, kBlockBytes};
    const Range range = rng_.range(model_.size(), 5 * kBlockBytes, rng_.pick(units));
    const std::string data = with_data ? rng_.bytes(range.length()) : std::string(range.length(), '\0');
    must(with_data || rng_.one_in(4) ? rig_->io.write(range.begin, bytes_of(data))
                                     : rig_->io.write_zeros(range));
    model_.write(range.begin, data);
  }

  void upgrade() {
    must(upgrade_replica(rig_->layers));
    if (rng_.one_in(2)) must(complete_head_sums(rig_->io, {}));
  }

  void take_snapshot() {
    const std::string name = "s" + std::to_string(snapshots_taken_++);
    must(rig_.snapshot(name));
    model_.flush();
    snapshots_[name] = model_.content();
  }

  void revert(const std::string& name, std::string content) {
    must(rig_->snapshots.revert(name));
    content.resize(model_.size());
    model_ = VolumeModel{content};
  }

  void check_clone(const std::string& name, std::string content) {
    const bool shares_backing = !backing_.empty() && rng_.one_in(2);
    const std::string other_backing = rng_.one_in(2) ? "" : rng_.bytes(3 * kBlockBytes);
    content.resize(content.size() + rng_.below(3) * 2560);
    ReplicaRig target{content.size(), 0, shares_backing ? backing_ : other_backing};
    const auto source =
        must(rig_->reader.open_snapshot(name, shares_backing ? Backing::kLeaveOut : Backing::kTakeIn));
    change_content(true);
    must(target.clone(*source, name, shares_backing));
    target.restart(Crash::kPowerCut);
    ASSERT_TRUE(same_bytes(content_of(*target.replica), content));
  }

  Rng rng_;
  const std::string backing_;
  ReplicaRig rig_;
  VolumeModel model_;
  TreeContent snapshots_;
  int snapshots_taken_ = 0;
  std::uint64_t flushes_ = 0;
};

TEST(ChainModel, ReadsWhatWasWrittenThroughAnyHistory) {
  for (std::uint64_t seed = 0; seed < 100; ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    History history{seed};
    for (int step = 0; step < 150; ++step) ASSERT_NO_FATAL_FAILURE(history.step()) << "step " << step;
    ASSERT_NO_FATAL_FAILURE(history.check_everything());
  }
}

}  // namespace
}  // namespace drover
