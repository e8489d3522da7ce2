#pragma once

#include <cstdint>
#include <string>

namespace drover {

// They come from the kernel, and the first two are fit for secrets.
std::uint64_t random_number();
std::string random_uuid();
// Like STEM-1f0c93ab.
std::string random_name(const std::string& stem);

}  // namespace drover
