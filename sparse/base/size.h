#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "sparse/base/result.h"

namespace drover {

// Accepts 1073741824, 1G, 1Gi, 1GiB, 1gb, "1 GiB" and 1.5GiB. Every suffix is binary.
Result<std::uint64_t> parse_size(std::string_view text);

// For people: "512 B", "4 KiB", "1.5 GiB".
std::string format_size(std::uint64_t bytes);

}  // namespace drover
