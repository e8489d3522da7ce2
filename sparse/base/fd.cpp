#include "sparse/base/fd.h"

#include <fcntl.h>

#include <cerrno>

namespace drover {

Result<Fd> open_descriptor(const std::string& path, int flags) {
  Fd opened{::open(path.c_str(), flags | O_CLOEXEC, 0600)};
  if (!opened) return fail_errno(errno, "open {}", path);
  return opened;
}

}  // namespace drover
