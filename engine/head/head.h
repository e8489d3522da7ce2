#pragma once

#include <absl/container/inlined_vector.h>

#include <memory>
#include <optional>

#include "engine/concurrency/range_locks.h"
#include "engine/device/io_outcome.h"
#include "engine/head/sum_cache.h"
#include "engine/layer/writable_layer.h"

namespace drover {

enum class Space : std::uint8_t { kRelease, kKeepAllocated };

// One request's changes to a head, in whole blocks but for the last of the volume.
struct HeadChange {
  struct Write {
    std::uint64_t offset = 0;
    Bytes data;
    bool is_fresh = false;  // The map does not call it data, so nobody sees it until it is recorded.

    Range blocks() const { return Range::at(offset, data.size()).blocks_touched(); }
  };

  Range blocks;
  absl::InlinedVector<Write, 3> writes;
  Range zeros;
  Space space = Space::kRelease;
  // The head's data that it replaces, in order.
  absl::InlinedVector<Range, 3> overwritten;
  DiskReserve::Claim claim;
};

enum class Checkpoint : std::uint8_t {
  kRoutine,
  kInPause,    // Its time must not depend on the size of the map.
  kSealing,    // The same, and the head may be sealed next.
  kRewriting,  // The map's file is written anew.
  kFinal,      // The replica is closing.
};

inline bool is_in_pause(Checkpoint kind) {
  return kind == Checkpoint::kInPause || kind == Checkpoint::kSealing;
}

// The layer that takes a guest's writes. As it stands, this is a head of format 1: its blocks have no
// checksums, and each flush syncs its data and then its map. Safe from any task.
class Head {
 public:
  explicit Head(std::unique_ptr<WritableLayer> layer) : layer_{std::move(layer)} {}
  virtual ~Head() = default;

  WritableLayer& layer() const { return *layer_; }

  // Reads blocks that the map calls data. Beside a write to them it may fail as if they were damaged.
  virtual Result<void> read(std::uint64_t offset, MutableBytes into, ReadFrom from);
  // For a caller that holds the change's blocks in `changing`. A full disk rejects it before anything has
  // changed. Nothing means that it has to wait: call prepare() without that lock, and plan it again.
  virtual std::optional<IoOutcome> apply(const HeadChange& change, ReadFrom from);
  virtual Result<void> prepare(const HeadChange& /*change*/) { return {}; }
  // On success, every change that was applied before the call survives power loss.
  virtual Result<void> flush(std::uint64_t /*flush_number*/) { return layer_->flush(); }
  // The same, and the layer's own files then hold all of that.
  virtual Result<void> checkpoint(Checkpoint kind);

  // Keeps a block's bytes, sum and state in step, and two partial writes from each merging with the old
  // block.
  RangeLocks changing;

 protected:
  // The steps of a change, in their order. After the first has failed, nothing has changed.
  Result<void> write_fresh_blocks(const HeadChange& change);
  Result<void> overwrite_blocks(const HeadChange& change);
  void update_map(const HeadChange& change);

 private:
  const std::unique_ptr<WritableLayer> layer_;
};

}  // namespace drover
