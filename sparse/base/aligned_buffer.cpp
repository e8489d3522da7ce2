#include "sparse/base/aligned_buffer.h"

#include <sys/mman.h>

#include <new>

#include "sparse/base/range.h"

namespace drover {
namespace {

// One huge page is pinned at once and reaches the disk as one segment, where small pages need 512.
constexpr std::size_t kHugePageBytes = 2 * kMiB;

}  // namespace

AlignedBuffer::AlignedBuffer(std::size_t size) {
  const std::size_t mapped = size + kHugePageBytes;
  void* start = ::mmap(nullptr, mapped, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (start == MAP_FAILED) throw std::bad_alloc{};
  mapping_ = {static_cast<std::byte*>(start), mapped};
  const auto address = reinterpret_cast<std::uintptr_t>(start);
  usable_ = mapping_.subspan(round_up(address, kHugePageBytes) - address, size);
  ::madvise(usable_.data(), size, MADV_HUGEPAGE);
}

AlignedBuffer::~AlignedBuffer() { ::munmap(mapping_.data(), mapping_.size()); }

}  // namespace drover
