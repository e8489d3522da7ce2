#pragma once

#include <memory>
#include <string>

#include "engine/layer/chain_view.h"
#include "sparse/transfer/source.h"

namespace drover {

enum class Backing : std::uint8_t {
  kTakeIn,    // The content stands alone.
  kLeaveOut,  // The backing file's data becomes holes, and zeros that hide it stay explicit.
};

// Both check what they read against the layers' sums.

// A view as the source of a transfer. `identity` names the view's content, or is empty.
std::unique_ptr<Source> make_chain_source(std::shared_ptr<const ChainView> view, Backing backing,
                                          const std::string& identity);

// One layer's own blocks in `ranges`; the rest is kSame.
std::unique_ptr<Source> make_layer_source(const Layer& layer, std::span<const Range> ranges);

}  // namespace drover
