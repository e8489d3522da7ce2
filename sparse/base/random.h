#pragma once

#include <cstdint>
#include <string>

namespace drover {

// Both come from the kernel and are fit for secrets.
std::uint64_t random_number();
std::string random_uuid();

}  // namespace drover
