#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "sparse/base/range.h"
#include "sparse/base/result.h"

// The rules for names and sizes that come from outside, which replicas, controllers and their clients share.
namespace drover {

inline constexpr std::uint64_t kSectorBytes = 512;
// How users name the head where a snapshot's name could stand.
inline constexpr const char* kHeadName = "volume-head";
inline constexpr std::size_t kMaxNameBytes = 200;
inline constexpr std::size_t kMaxLabelBytes = 16384;
inline constexpr std::uint64_t kDefaultSnapshotLimit = 250;
inline constexpr std::uint64_t kMaxSnapshotLimit = 1000;
inline constexpr std::size_t kMaxReplicas = 16;
// The formats of a replica's directory. In the second, the head has checksums and a journal.
inline constexpr std::uint32_t kFirstFormat = 1;
inline constexpr std::uint32_t kJournaledFormat = 2;
inline constexpr std::uint32_t kNewestFormat = kJournaledFormat;
// What one call to repair blocks covers at most.
inline constexpr std::uint64_t kMaxRepairBytes = kMiB;
// With the removed ones. Each is two open files, and as many again for an export.
inline constexpr std::size_t kMaxLayers = 1250;
// What a lazy clone fetches for one missing block.
inline constexpr std::uint64_t kDefaultSliceBytes = kMiB;
inline constexpr std::uint64_t kMaxSliceBytes = 8 * kMiB;
// A flatten of this level leaves nothing shared.
inline constexpr std::uint32_t kEveryLevel = UINT32_MAX;

using Labels = std::map<std::string, std::string>;

// A name is UTF-8 text without "/", "..", control characters or spaces at its ends. `what` is for the
// message.
Result<void> check_name(std::string_view what, std::string_view name);
Result<void> check_snapshot_name(std::string_view name);
Result<void> check_labels(const Labels& labels);
Result<void> check_slice(std::uint64_t bytes);
Result<void> check_volume_size(std::uint64_t size);

}  // namespace drover
