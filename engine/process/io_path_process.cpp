#include "engine/process/io_path_process.h"

#include <linux/capability.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>

namespace drover {

bool has_capability(unsigned capability) {
  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> held{};
  return ::syscall(SYS_capget, &header, held.data()) == 0 &&
         (held.at(capability / 32).effective & 1U << capability % 32) != 0;
}

void become_io_flusher() { ::prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0); }

void lock_memory() {
  // Under a limit, later allocations would fail.
  rlimit limit{};
  if (has_capability(CAP_IPC_LOCK) ||
      (::getrlimit(RLIMIT_MEMLOCK, &limit) == 0 && limit.rlim_cur == RLIM_INFINITY))
    ::mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT);
}

}  // namespace drover
