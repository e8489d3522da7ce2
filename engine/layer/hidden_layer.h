#pragma once

#include "engine/layer/writable_layer.h"

namespace drover {

// A removed layer that only the head shows, and the search for those of its blocks that the head covers. It
// keeps the layer's map between searches, so that each costs only what the head has changed.
struct HiddenLayer {
  Layer layer;  // Without its files. Its map_file_bytes is zero until the map has been read.
  RangeMap<bool> unchecked;
  // Whether those who were reading it while it was a snapshot have ended.
  bool has_no_readers = false;

  // Checks one step's worth of `unchecked`, and gives the layer's extents there that `head` durably covers.
  std::vector<Range> take_covered(const WritableLayer& head);
};

}  // namespace drover
