#include "engine/nbd/export_variants.h"

#include <sys/mman.h>

#include <cerrno>

#include "sparse/base/fd.h"
#include "sparse/base/mutex.h"
#include "sparse/base/range_map.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// More than a journal that mkfs makes by default.
constexpr std::uint64_t kMaxScratchBytes = 4 * kGiB;

class GrowingDevice final : public BlockDevice {
 public:
  explicit GrowingDevice(std::unique_ptr<BlockDevice> volume) : volume_{std::move(volume)} {}

  std::uint64_t size() const override { return volume_->size(); }
  ExportTraits traits() const override {
    ExportTraits traits = volume_->traits();
    traits.claimed_size = kMaxContentBytes;
    return traits;
  }
  void submit(const BlockRequest& request, Completion done) override {
    volume_->submit(request, std::move(done));
  }

 private:
  const std::unique_ptr<BlockDevice> volume_;
};

class ScratchDevice final : public BlockDevice {
 public:
  ScratchDevice(std::unique_ptr<BlockDevice> volume, Fd memory)
      : volume_{std::move(volume)}, memory_{std::move(memory)} {}

  std::uint64_t size() const override { return volume_->size(); }
  ExportTraits traits() const override {
    return {.claimed_size = volume_->traits().claimed_size, .is_private = true};
  }

  void submit(const BlockRequest& request, Completion done) override {
    if (request.changes_content()) return done(IoOutcome::of(keep(request), IoOutcome::Kind::kRejected));
    if (request.operation == BlockOperation::kLayout)
      request.layout->push_back({request.range, IntervalKind::kData});
    if (request.operation != BlockOperation::kRead) return done(IoOutcome::applied());
    volume_->submit(request, [this, request, done = std::move(done)](const IoOutcome& read) {
      done(read ? IoOutcome::of(overlay(request)) : read);
    });
  }

 private:
  Result<void> keep(const BlockRequest& request) {
    const MutexLock lock{mutex_};
    const bool has_data = request.operation == BlockOperation::kWrite;
    if (has_data) {
      written_bytes_ += request.range.blocks_touched().length();
      if (written_bytes_ > kMaxScratchBytes)
        return fail(ErrorCode::kNoSpace, "a scratch export takes at most {}", format_size(kMaxScratchBytes));
      if (::pwrite(memory_.get(), request.data.data(), request.data.size(),
                   static_cast<off_t>(request.range.begin)) != std::ssize(request.data))
        return fail(ErrorCode::kNoSpace, "there is no memory for a scratch write");
    }
    holds_data_.assign(request.range, has_data);
    return {};
  }

  Result<void> overlay(const BlockRequest& request) {
    const MutexLock lock{mutex_};
    bool is_read = true;
    holds_data_.tile(request.range, [&](Range piece, std::optional<bool> has_data) {
      const MutableBytes part = request.data.subspan(piece.begin - request.range.begin, piece.length());
      if (has_data == false) fill_with_zeros(part);
      if (has_data == true)
        is_read = ::pread(memory_.get(), part.data(), part.size(), static_cast<off_t>(piece.begin)) ==
                  std::ssize(part);
      return is_read;
    });
    return is_read ? Result<void>{} : fail(ErrorCode::kIo, "scratch memory cannot be read");
  }

  const std::unique_ptr<BlockDevice> volume_;
  const Fd memory_;
  Mutex mutex_;
  RangeMap<bool> holds_data_ GUARDED_BY(mutex_);  // False where it holds zeros.
  std::uint64_t written_bytes_ GUARDED_BY(mutex_) = 0;
};

}  // namespace

Result<std::unique_ptr<BlockDevice>> as_variant(std::unique_ptr<BlockDevice> device,
                                                std::string_view variant) {
  if (variant.empty()) return device;
  if (variant == kGrowingExport) return std::make_unique<GrowingDevice>(std::move(device));
  if (variant != kScratchExport)
    return fail(ErrorCode::kNotFound, "there is no export variant {}", quote(variant));
  Fd memory{::memfd_create("scratch", MFD_CLOEXEC)};
  if (!memory) return fail_errno(errno, "make scratch memory");
  return std::make_unique<ScratchDevice>(std::move(device), std::move(memory));
}

Result<std::string> variant_in(const std::string& export_name, const std::string& volume) {
  const std::size_t slash = std::min(export_name.find('/'), export_name.size());
  if (slash > 0 && export_name.substr(0, slash) != volume)
    return fail(ErrorCode::kNotFound, "the export is named {}, not {}", quote(volume), quote(export_name));
  return export_name.substr(std::min(slash + 1, export_name.size()));
}

}  // namespace drover
