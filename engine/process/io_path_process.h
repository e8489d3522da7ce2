#pragma once

namespace drover {

// Takes a constant like CAP_SYS_RESOURCE.
bool has_capability(unsigned capability);

// For a process that the kernel may be waiting for while it reclaims memory. Each does nothing without the
// privilege.

// Keeps its allocations from waiting for block I/O. Only threads and children that start later inherit that.
// It needs CAP_SYS_RESOURCE, and is safe between fork and exec.
void become_io_flusher();
// Keeps the pages that it has touched from being swapped out or dropped. It needs CAP_IPC_LOCK, or no limit
// on locked memory.
void lock_memory();

}  // namespace drover
