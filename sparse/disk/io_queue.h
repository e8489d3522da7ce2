#pragma once

#include <cstdint>
#include <memory>
#include <span>

#include "sparse/disk/file.h"

struct io_uring;  // NOLINT(readability-identifier-naming): liburing's.

namespace drover {

template <class Buffer>
struct FileRequest {
  File* file;
  std::uint64_t offset;
  Buffer buffer;
};
using ReadRequest = FileRequest<MutableBytes>;
using WriteRequest = FileRequest<Bytes>;

// Runs many requests at once, as direct I/O through io_uring. Those that cannot go that way (unaligned, or
// the kernel, container or filesystem forbids it) become plain calls on their File, with the same result.
// Each call returns when all its requests have ended. One thread uses a queue at a time.
class IoQueue {
 public:
  IoQueue();
  IoQueue(const IoQueue&) = delete;
  IoQueue& operator=(const IoQueue&) = delete;
  ~IoQueue();

  bool has_ring() const { return ring_ != nullptr; }

  Result<void> read(std::span<const ReadRequest> requests);
  Result<void> write(std::span<const WriteRequest> requests);

 private:
  template <class Request>
  Result<void> run(std::span<const Request> requests);
  template <class Request>
  Result<void> run_wave(std::span<const Request> requests);

  std::unique_ptr<io_uring> ring_;
};

}  // namespace drover
