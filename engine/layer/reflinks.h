#pragma once

#include <stop_token>

#include "engine/layer/chain_view.h"

namespace drover {

// Gives `target` the blocks of all the data that the layers of `view` show, without copying any.
Result<void> reflink_view(const ChainView& view, File& target, const std::stop_token& stop);

}  // namespace drover
