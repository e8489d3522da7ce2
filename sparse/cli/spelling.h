#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace drover {

// The known word that `typed` is a slip away from, leaving aside letter case and leading dashes.
std::optional<std::string> likely_meant(std::string_view typed, const std::vector<std::string>& known);

}  // namespace drover
