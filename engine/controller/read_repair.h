#pragma once

#include <map>

#include "engine/controller/damage_log.h"
#include "engine/controller/replica_set.h"

namespace drover {

// Reads blocks from whichever members have them whole, and rewrites them on those that have them damaged. The
// caller keeps writes to the blocks away.
class ReadRepair {
 public:
  // `suspect` is asked to check its disk even if its read succeeds, which the page cache may have served.
  ReadRepair(ReplicaSet& replicas, DamageLog& log, Link suspect = nullptr)
      : replicas_{replicas}, log_{log}, suspect_{std::move(suspect)} {}

  // Any bytes of the volume. It goes on past blocks that no member has whole, and then fails.
  IoOutcome read(Range range, MutableBytes into);

  // On the suspect.
  std::uint64_t repaired_blocks() const { return repaired_on_suspect_; }

 private:
  struct Repaired {
    std::uint64_t blocks = 0;
    std::string where;
  };

  IoOutcome read_blocks(Range blocks, MutableBytes into, bool may_accept = true);
  void repair(const Link& member, Range blocks, Bytes data);
  IoOutcome give_up(const std::vector<Outcome<>>& outcomes, Range block, MutableBytes into, bool may_accept);

  ReplicaSet& replicas_;
  DamageLog& log_;
  const Link suspect_;
  std::map<std::string, Repaired> repaired_;  // By the replica's URL.
  std::uint64_t repaired_on_suspect_ = 0;
};

}  // namespace drover
