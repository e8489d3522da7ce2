#pragma once

#include "engine/layer/chain_view.h"

namespace drover {

// Up to `limit` ranges from `from` on, in order, outside of which `view` reads as `base` does. Against an
// empty base these are its data. Both must be views of one replica at one moment. No data is read.
std::vector<Range> changed_extents(const ChainView& view, const ChainView& base, std::uint64_t from,
                                   std::size_t limit);

}  // namespace drover
