#pragma once

#include <stop_token>

#include "engine/layer/layer_scan.h"
#include "engine/layer/writable_layer.h"
#include "sparse/transfer/sink.h"

// Making one replica's layer equal to another's.
namespace drover {

using Digester = std::function<Result<std::vector<RangeDigest>>(std::span<const Range>)>;

// What one call of a Digester, or one patch, covers at most.
inline constexpr std::size_t kMaxPatchRanges = 65536;
// With the frames in flight, this is what a killed replica has to be sent again.
inline constexpr std::uint64_t kFlushEveryBytes = 32 * kMiB;

// Narrows a range whose digests differ down to blocks, sixteen ways at a time, so the digests exchanged
// follow the differences and not the layer. `on_differences` gets them in order, in one or more parts.
Result<void> find_differences(Range whole, const Digester& ours, const Digester& theirs,
                              const std::function<Result<void>(const std::vector<Range>&)>& on_differences);

// Writes data intervals and their sums, and records every interval but kSame. `hole_state` is what a hole
// becomes. Old data, which ends by `old_data_end`, is cleared.
Result<void> store_in_layer(WritableLayer& layer, std::span<const Interval> intervals, Bytes data,
                            IoQueue& queue, std::uint64_t old_data_end, BlockState hole_state);
// The same for data that the layer's file holds already.
Result<void> record_in_layer(WritableLayer& layer, std::span<const Interval> intervals, Bytes data,
                             BlockState hole_state);

// Takes `ranges` out of `layer`, durably, and gives the sink that fills them again. After a crash the map
// lists only blocks whose data and sums are whole.
Result<std::unique_ptr<Sink>> make_patch_sink(std::shared_ptr<WritableLayer> layer,
                                              std::span<const Range> ranges);

}  // namespace drover
