#include "manager/model/read_set.h"

#include "sparse/base/hash.h"

namespace drover {

std::string guard_key_of(std::string_view search) {
  constexpr std::uint64_t kGuards = 1024;
  return fmt::format("{}{:03x}", kGuardPrefix, checksum64(bytes_of(search)) % kGuards);
}

}  // namespace drover
