#include "sparse/base/random.h"

#include "sparse/base/runtime.h"

namespace drover {

std::uint64_t random_number() { return this_task().runtime().random_number(); }

std::string random_name(const std::string& stem) {
  return fmt::format("{}-{:08x}", stem, static_cast<std::uint32_t>(random_number()));
}

std::string random_uuid() {
  const std::uint64_t high = random_number();
  const std::uint64_t low = random_number();
  return fmt::format("{:08x}-{:04x}-4{:03x}-{:04x}-{:012x}", high >> 32, high >> 16 & 0xffff, high & 0xfff,
                     (low >> 48 & 0x3fff) | 0x8000, low & 0xffff'ffff'ffff);
}

}  // namespace drover
