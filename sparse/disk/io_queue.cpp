#include "sparse/disk/io_queue.h"

#include <liburing.h>

#include <cerrno>
#include <mutex>
#include <optional>
#include <vector>

#include "sparse/base/log.h"
#include "sparse/disk/descriptors.h"

namespace drover {
namespace {

constexpr unsigned kRingEntries = 256;
constexpr int kNotRun = -EAGAIN;

template <class Request>
bool is_aligned(const Request& request) {
  const auto address = reinterpret_cast<std::uintptr_t>(request.buffer.data());
  return (request.offset | request.buffer.size() | address) % kBlockBytes == 0;
}

void prepare(io_uring_sqe* entry, int fd, const ReadRequest& request) {
  io_uring_prep_read(entry, fd, request.buffer.data(), static_cast<unsigned>(request.buffer.size()),
                     request.offset);
}

void prepare(io_uring_sqe* entry, int fd, const WriteRequest& request) {
  io_uring_prep_write(entry, fd, request.buffer.data(), static_cast<unsigned>(request.buffer.size()),
                      request.offset);
}

Result<void> run_plainly(const ReadRequest& request) {
  return request.file->read(request.offset, request.buffer);
}
Result<void> run_plainly(const WriteRequest& request) {
  return request.file->write(request.offset, request.buffer);
}

// Short counts, and refusals of the way of asking, say nothing against the disk.
bool plain_call_may_succeed(int outcome) {
  return outcome >= 0 || outcome == kNotRun || outcome == -EINVAL || outcome == -EINTR ||
         outcome == -EOPNOTSUPP || outcome == -ECANCELED;
}

}  // namespace

IoQueue::IoQueue() {
  if (!check_descriptors_free(1, Headroom::kFull)) return;  // Plain calls will do.
  ring_ = std::make_unique<io_uring>();
  if (const int outcome = io_uring_queue_init(kRingEntries, ring_.get(), 0); outcome < 0) {
    ring_.reset();
    static std::once_flag reported;
    std::call_once(reported, [outcome] {
      log_info("io_uring is unavailable ({}); using plain reads and writes",
               error_from_errno(-outcome).message());
    });
  }
}

IoQueue::~IoQueue() {
  if (ring_) io_uring_queue_exit(ring_.get());
}

Result<void> IoQueue::read(std::span<const ReadRequest> requests) { return run(requests); }
Result<void> IoQueue::write(std::span<const WriteRequest> requests) { return run(requests); }

template <class Request>
Result<void> IoQueue::run(std::span<const Request> requests) {
  std::vector<Request> wave;
  // `taken` is how much of the first request has gone with earlier waves.
  for (std::size_t taken = 0; !requests.empty(); wave.clear()) {
    IoAdmission* const admission = requests.front().file->admission();
    const std::uint64_t limit = admission != nullptr ? admission->largest_batch() : UINT64_MAX;
    std::uint64_t bytes = 0;
    while (!requests.empty() && wave.size() < kRingEntries && bytes < limit) {
      const auto& [file, offset, buffer] = requests.front();
      const std::size_t length = std::min<std::uint64_t>(buffer.size() - taken, limit - bytes);
      wave.push_back({file, offset + taken, buffer.subspan(taken, length)});
      bytes += length;
      taken = taken + length == buffer.size() ? 0 : taken + length;
      if (taken == 0) requests = requests.subspan(1);
    }
    if (admission != nullptr) admission->throttle(bytes);
    TRY(run_wave<Request>(wave));
  }
  return {};
}

template <class Request>
Result<void> IoQueue::run_wave(std::span<const Request> requests) {
  std::vector<int> outcomes(requests.size(), kNotRun);
  int queued = 0;
  for (std::size_t index = 0; ring_ && index < requests.size(); ++index) {
    const int fd = is_aligned(requests[index]) ? requests[index].file->direct_descriptor() : -1;
    if (fd < 0) continue;
    io_uring_sqe* entry = io_uring_get_sqe(ring_.get());
    prepare(entry, fd, requests[index]);
    io_uring_sqe_set_data64(entry, index);
    ++queued;
  }

  std::optional<IoAdmission::Slot> slot;
  if (IoAdmission* admission = requests.front().file->admission(); admission != nullptr && queued > 0)
    slot.emplace(*admission);
  // Every submitted request is awaited, whatever fails: the kernel uses its buffer until then.
  const int submitted = queued == 0 ? 0 : std::max(io_uring_submit(ring_.get()), 0);
  for (int waiting = submitted; waiting > 0;) {
    io_uring_cqe* completion = nullptr;
    const int waited = io_uring_wait_cqe_nr(ring_.get(), &completion, waiting);
    if (waited == -EINTR || waited == -EAGAIN) continue;
    CHECK(waited == 0);
    outcomes[io_uring_cqe_get_data64(completion)] = completion->res;
    io_uring_cqe_seen(ring_.get(), completion);
    --waiting;
  }
  slot.reset();              // A plain call takes its own.
  if (submitted < queued) {  // The rest would run with a later wave, on buffers that are gone.
    io_uring_queue_exit(ring_.get());
    ring_.reset();
  }

  for (std::size_t index = 0; index < requests.size(); ++index) {
    const Request& request = requests[index];
    if (std::cmp_equal(outcomes[index], request.buffer.size())) continue;
    if (!plain_call_may_succeed(outcomes[index])) {
      return fail_errno(-outcomes[index], "{} {}", std::is_same_v<Request, ReadRequest> ? "read" : "write",
                        request.file->path());
    }
    TRY(run_plainly(request));
  }
  return {};
}

}  // namespace drover
