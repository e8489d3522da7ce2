#pragma once

#include <functional>

#include "engine/replica/layer_store.h"

// Finding and repairing damage in the blocks that a guest reads, whichever files they lie in.
namespace drover {

struct LiveRepair {
  std::uint64_t repaired_blocks = 0;
  std::string first_damage;  // Empty if there was none.
  bool has_written_backing = false;
};

// Rewrites the damaged blocks of `range` from `data`, durably. Without data it only accepts the blocks whose
// checksums are missing, since nothing speaks against those. The caller keeps writes to the range away.
Result<LiveRepair> repair_live_blocks(LayerStore& store, Range range, Bytes data);

struct HeadCheck {
  std::uint64_t checked_bytes = 0;
  std::vector<Range> damaged;
};

// Reads the head's blocks in `range` from the disk, a few at a time.
Result<HeadCheck> check_head(IoPath& io, Range range, const std::stop_token& stop);

}  // namespace drover
