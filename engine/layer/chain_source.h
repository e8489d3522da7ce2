#pragma once

#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <vector>

#include "engine/layer/chain_view.h"
#include "sparse/transfer/source.h"

namespace drover {

enum class Backing : std::uint8_t {
  kTakeIn,    // The content stands alone.
  kLeaveOut,  // The backing file's data becomes holes, and zeros that hide it stay explicit.
};

struct ChainSelection {
  Backing backing = Backing::kTakeIn;
  // Whether zeros must stay apart from holes, because something lies below at the receiver. It goes without
  // saying where a backing file is left out.
  bool explicit_zeros = false;
  // If present, everything else is kSame.
  std::optional<std::vector<Range>> only;
  // Once this has stopped, the files may change under the view, and reads fail.
  std::stop_token voided;
  // Stands for the backing file's blocks in fingerprints, as it has in every earlier backup's.
  std::string backing_digest;
};

// All of these check what they read against the layers' sums.

// A view as the source of a transfer. `identity` names the view's content, or is empty.
std::unique_ptr<Source> make_chain_source(std::shared_ptr<const ChainView> view, Backing backing,
                                          const std::string& identity);
std::unique_ptr<Source> make_chain_source(std::shared_ptr<const ChainView> view, ChainSelection selection,
                                          const std::string& identity);

// One layer's own blocks in `ranges`; the rest is kSame.
std::unique_ptr<Source> make_layer_source(const Layer& layer, std::span<const Range> ranges);

// Any bytes inside the view, holes too.
Result<void> read_view(const ChainView& view, std::uint64_t offset, MutableBytes into);

}  // namespace drover
