#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "engine/device/names.h"

// The names in a replica directory, which are Longhorn's.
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
inline constexpr const char* kBackingSumsFile = "backing.sums";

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
