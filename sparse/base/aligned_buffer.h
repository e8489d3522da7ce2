#pragma once

#include <cstddef>

#include "sparse/base/bytes.h"

namespace drover {

// Memory fit for direct I/O. It starts as zeros, costs nothing until touched, and returns to the system
// when freed, so an idle daemon does not keep a transfer's buffers.
class AlignedBuffer {
 public:
  explicit AlignedBuffer(std::size_t size);
  AlignedBuffer(const AlignedBuffer&) = delete;
  AlignedBuffer& operator=(const AlignedBuffer&) = delete;
  ~AlignedBuffer();

  MutableBytes bytes() const { return usable_; }

 private:
  MutableBytes mapping_;
  MutableBytes usable_;
};

}  // namespace drover
