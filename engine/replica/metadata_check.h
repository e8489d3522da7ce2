#pragma once

#include "engine/replica/layer_store.h"

namespace drover {

// A replica reads its records, its head's map and its journal only when it opens, so damage there would show
// only at the next start. This writes the last two anew from memory, and any record that is damaged. It gives
// the names of those records.
Result<std::vector<std::string>> refresh_metadata(LayerStore& store);

}  // namespace drover
