#include "engine/controller/damage_log.h"

#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr std::size_t kMostListedLosses = 16;

}  // namespace

void DamageLog::note_repair(const std::string& replica_url, std::uint64_t blocks, const std::string& where) {
  log_warning("repaired {} blocks on {}: {}", blocks, replica_url, where);
  const MutexLock lock{mutex_};
  v1::RepairTally& tally = repairs_[replica_url];
  tally.set_repairs(tally.repairs() + 1);
  tally.set_blocks(tally.blocks() + blocks);
  tally.set_latest(where);
  repaired_blocks_ += blocks;
  changes_.notify();
}

void DamageLog::note_loss(std::uint64_t blocks, const std::string& where) {
  const MutexLock lock{mutex_};
  lost_blocks_ += blocks;
  const bool is_new = !losses_.contains(where);
  if (is_new && losses_.size() == kMostListedLosses) return;
  losses_[where] = lost_blocks_;
  if (!is_new) return;
  log_warning("{}", where);
  changes_.notify();
}

std::uint64_t DamageLog::mark() {
  const MutexLock lock{mutex_};
  return lost_blocks_;
}

void DamageLog::forget_losses_before(std::uint64_t mark) {
  const MutexLock lock{mutex_};
  if (std::erase_if(losses_, [mark](const auto& loss) { return loss.second <= mark; }) > 0) changes_.notify();
}

void DamageLog::describe(v1::VolumeInfo& info) {
  const MutexLock lock{mutex_};
  for (const auto& [where, count] : losses_) info.add_damage(where);
}

void DamageLog::describe(v1::VolumeReport& report) {
  const MutexLock lock{mutex_};
  report.mutable_repairs()->insert(repairs_.begin(), repairs_.end());
}

void DamageLog::add_to(v1::Counters& counters) {
  const MutexLock lock{mutex_};
  counters.set_repaired_blocks(repaired_blocks_);
  counters.set_unrepaired_blocks(lost_blocks_);
}

}  // namespace drover
