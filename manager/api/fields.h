#pragma once

#include <google/protobuf/map.h>

#include <string>

#include "engine/device/names.h"
#include "sparse/base/result.h"

// Checks of fields that several requests have.
namespace drover {

inline constexpr std::size_t kMaxLabelsBytes = 4096;

using LabelMap = google::protobuf::Map<std::string, std::string>;

Result<std::uint64_t> parse_volume_size(const std::string& text);
Result<std::uint64_t> parse_rate(std::string_view field, const std::string& text);
Result<void> check_count(std::string_view field, std::uint32_t count, std::uint32_t least,
                         std::uint32_t most);
Result<void> check_label_map(const LabelMap& labels);
bool are_same_labels(const LabelMap& left, const LabelMap& right);

// Like: volume "db" not found.
Error not_found(std::string_view kind, std::string_view name);

}  // namespace drover
