#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <stop_token>

#include "sparse/base/nested_stop.h"
#include "sparse/base/result.h"

namespace drover {

// One worker of a pipeline. It owns the buffers for one batch and carries that batch all the way, so memory
// is bounded by the number of lanes and the bytes stay in one core's cache.
class Lane {
 public:
  virtual ~Lane() = default;

  // Takes the next batch, or gives false at the end. One lane at a time.
  virtual Result<bool> take() = 0;
  // Runs beside the other lanes.
  virtual Result<void> work() = 0;
  // One lane at a time, in the order of take().
  virtual Result<void> finish() = 0;
};

// Enough to keep the disk, the processors and the link busy at once.
inline constexpr std::size_t kLanes = 6;

// Runs the lanes to the end, or to the first error, which it returns. Batches taken before a failed take()
// still finish. Any other failure requests `abort`, on which callers wake lanes that wait on a peer.
Result<void> run_pipeline(const std::function<std::unique_ptr<Lane>()>& make_lane, std::stop_source abort,
                          std::size_t lanes = kLanes);

}  // namespace drover
