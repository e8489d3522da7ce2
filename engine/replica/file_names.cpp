#include "engine/replica/file_names.h"

#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::string_view kSnapshotPrefix = "volume-snap-";
constexpr std::string_view kHeadPrefix = "volume-head-";
constexpr std::string_view kLayerSuffix = ".img";
constexpr std::string_view kStagedInfix = ".staged-";

std::optional<std::string_view> middle_of(std::string_view layer, std::string_view prefix) {
  if (layer.size() <= prefix.size() + kLayerSuffix.size() || !layer.starts_with(prefix) ||
      !layer.ends_with(kLayerSuffix) ||
      layer.find_first_of(std::string_view{"/\0", 2}) != std::string_view::npos) {
    return std::nullopt;
  }
  return layer.substr(prefix.size(), layer.size() - prefix.size() - kLayerSuffix.size());
}

}  // namespace

std::string snapshot_layer_name(std::string_view snapshot) {
  return fmt::format("{}{}{}", kSnapshotPrefix, snapshot, kLayerSuffix);
}

std::string head_layer_name(std::uint64_t number) {
  return fmt::format("{}{:03}{}", kHeadPrefix, number, kLayerSuffix);
}

std::optional<std::string> snapshot_of_layer(std::string_view layer) {
  const auto middle = middle_of(layer, kSnapshotPrefix);
  return middle ? std::optional{std::string{*middle}} : std::nullopt;
}

std::optional<std::uint64_t> number_of_head(std::string_view layer) {
  return parse_unsigned(middle_of(layer, kHeadPrefix).value_or(""));
}

bool is_layer_name(std::string_view name) {
  return name == kIncomingLayer || name == kMergedLayer || snapshot_of_layer(name) || number_of_head(name);
}

std::string staged_name_of(const std::string& file, const std::string& token) {
  return fmt::format("{}{}{}", file, kStagedInfix, token);
}

std::optional<StagedName> split_staged_name(std::string_view name) {
  const std::size_t dot = name.rfind('.');
  if (!name.starts_with("volume-") || dot == std::string_view::npos ||
      !name.substr(dot).starts_with(kStagedInfix))
    return std::nullopt;
  return StagedName{std::string{name.substr(0, dot)}, std::string{name.substr(dot + kStagedInfix.size())}};
}

}  // namespace drover
