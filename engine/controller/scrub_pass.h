#pragma once

#include <functional>

#include "engine/controller/block_comparison.h"
#include "engine/controller/rebuilds.h"

namespace drover {

// One pass of a scrub over a volume's members, range by range: each checks its own blocks, the damaged ones
// are repaired, and then the members are compared.
class ScrubPass {
 public:
  // Is told after each range where that ends, which is zero after the last.
  using Observer = std::function<void(std::uint64_t offset, Progress, const v1::ScrubReportByReplica&)>;

  // If `only` is given, the other members are not read through.
  ScrubPass(ServedVolume& volume, Rebuilds& rebuilds, Link only, std::stop_token stop)
      : volume_{volume}, rebuilds_{rebuilds}, only_{std::move(only)}, stop_{std::move(stop)} {}

  Result<v1::ScrubReportByReplica> run(std::uint64_t from, const Observer& on_range) &&;

 private:
  Result<v1::ScrubPlan> make_plan();
  Result<void> check_no_clone_arrives() const;
  Result<void> check_members(Range range, const std::function<bool(const Link&)>& is_wanted);
  Result<void> check_range(Range range);
  void take_report(const Link& member, const v1::ScrubReport& report);
  bool has_damaged_map(const Link& member) const;
  Result<void> rebuild_those_with_damaged_maps(bool are_others_checked);
  Result<void> repair_head(const Link& member, const v1::ScrubReport& report);
  Result<void> compare_members(Range range);
  Result<void> outvote(const std::vector<Link>& members, const BlockDifference& difference);
  void count(const Link& member, std::uint64_t damaged, std::uint64_t repaired, const std::string& error);

  ServedVolume& volume_;
  Rebuilds& rebuilds_;
  const Link only_;
  const std::stop_token stop_;
  v1::ScrubReportByReplica reports_;
  std::vector<std::pair<Link, Error>> damaged_maps_;
};

}  // namespace drover
