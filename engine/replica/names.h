#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "sparse/base/range.h"
#include "sparse/base/result.h"

// The names in a replica directory, which are Longhorn's, and the rules for names that come from outside.
namespace drover {

inline constexpr const char* kVolumeRecordFile = "volume.meta";
inline constexpr const char* kIncomingLayer = "incoming.img";
// Where several layers are copied into one.
inline constexpr const char* kMergedLayer = "merged.img";
// Each is followed by a token: the folder through which another replica hands over links, and the map of what
// has arrived in a base.
inline constexpr std::string_view kLinksPrefix = "links-";
inline constexpr std::string_view kArrivedPrefix = "arrived-";
inline constexpr const char* kReserveFile = "reserve";
inline constexpr const char* kRawBackingFile = "backing.raw";
// How users name the head where a snapshot's name could stand.
inline constexpr const char* kHeadName = "volume-head";
inline constexpr std::size_t kMaxNameBytes = 200;
inline constexpr std::size_t kMaxLabelBytes = 16384;
inline constexpr std::uint64_t kDefaultSnapshotLimit = 250;
inline constexpr std::uint64_t kMaxSnapshotLimit = 1000;
// With the removed ones. Each is two open files, and as many again for an export.
inline constexpr std::size_t kMaxLayers = 1250;
// What a lazy clone fetches for one missing block.
inline constexpr std::uint64_t kDefaultSliceBytes = kMiB;
inline constexpr std::uint64_t kMaxSliceBytes = 8 * kMiB;
// A flatten of this level leaves no tie.
inline constexpr std::uint32_t kEveryLevel = UINT32_MAX;

using Labels = std::map<std::string, std::string>;

// A name is UTF-8 text without "/", "..", control characters or spaces at its ends. `what` is for the
// message.
Result<void> check_name(std::string_view what, std::string_view name);
Result<void> check_snapshot_name(std::string_view name);
Result<void> check_labels(const Labels& labels);
Result<void> check_slice(std::uint64_t bytes);

std::string snapshot_layer_name(std::string_view snapshot);
std::string head_layer_name(std::uint64_t number);
inline std::string record_name_of(const std::string& layer) { return layer + ".meta"; }
inline std::string resume_name_of(const std::string& layer) { return layer + ".resume"; }

// Each gives nothing for a file name of another kind.
std::optional<std::string> snapshot_of_layer(std::string_view layer);
std::optional<std::uint64_t> number_of_head(std::string_view layer);

bool is_layer_name(std::string_view name);

// A file's name while the change that `token` stands for is being made.
std::string staged_name_of(const std::string& file, const std::string& token);

struct StagedName {
  std::string file;
  std::string token;
};
std::optional<StagedName> split_staged_name(std::string_view name);

}  // namespace drover
