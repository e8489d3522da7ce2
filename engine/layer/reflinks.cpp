#include "engine/layer/reflinks.h"

namespace drover {
namespace {

// A call holds both files' locks, and cannot be cancelled.
constexpr std::uint64_t kMaxDataPerCall = 256 * kMiB;

}  // namespace

// One call covers the gaps between a layer's extents too, since a call costs far more than an extent.
// Whatever the layer's file has in a gap, the target's map will not call it data.
Result<void> reflink_view(const ChainView& view, File& target, const std::stop_token& stop) {
  Piece run;
  std::uint64_t run_data = 0;
  const auto share_run = [&]() -> Result<void> {
    if (stop.stop_requested()) return cancelled();
    return run.file == nullptr ? Result<void>{} : target.share_blocks(*run.file, run.range);
  };
  Result<void> outcome;
  view.tile({0, view.size()}, [&](const Piece& piece) {
    if (piece.state != BlockState::kData || piece.file == view.backing()) return true;
    if (piece.file != run.file || run_data >= kMaxDataPerCall) {
      outcome = share_run();
      run = piece;
      run_data = 0;
    }
    run.range.end = piece.range.end;
    run_data += piece.range.length();
    return static_cast<bool>(outcome);
  });
  TRY(outcome);
  return share_run();
}

}  // namespace drover
