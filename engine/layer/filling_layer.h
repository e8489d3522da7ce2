#pragma once

#include <atomic>
#include <functional>
#include <memory>

#include "engine/layer/slice_fetcher.h"
#include "engine/layer/writable_layer.h"
#include "sparse/base/mutex.h"
#include "sparse/disk/io_queue.h"
#include "sparse/transfer/interval.h"
#include "sparse/transfer/progress.h"

namespace drover {

// Reads ranges of the content that a base stands for, one after another, into a buffer.
using BaseReader = std::function<Result<void>(std::span<const Range>, MutableBytes, const std::stop_token&)>;

// The data file of a sealed layer whose map is whole and whose data is still arriving. A read fetches what it
// lacks, so whatever reads a chain needs to know nothing of it. A second map says which spans have arrived,
// and is made durable after their data. Safe from any thread.
class FillingLayer final : public File, public std::enable_shared_from_this<FillingLayer> {
 public:
  // `arrived_path` is as a layer's, of which only the map exists.
  static Result<std::shared_ptr<FillingLayer>> open(FileSystem& fs, Layer layer,
                                                    const std::string& arrived_path,
                                                    std::uint64_t slice_bytes, OpenMode mode,
                                                    std::shared_ptr<DiskReserve> reserve);
  FillingLayer(Layer layer, std::uint64_t slice_bytes);

  // With this as its file.
  Layer as_layer();
  // The data that has arrived, in the plain file, which a repair may write to.
  Layer arrived_part();
  const BlockMap& map() const { return layer_.map; }
  std::uint64_t size() const { return layer_.size; }

  void connect(BaseReader reader);
  // Ends the fetching for good, and wakes those who wait for it.
  void disconnect() { fetcher_.stop(); }
  // Has what `ranges` lack fetched, and needs its source if that takes more than a moment. On a full disk it
  // succeeds without them, and reads pass through to the source.
  IoOutcome prepare(std::span<const Range> ranges);
  // Past what has arrived, and without storing anything.
  Result<void> read_source(std::span<const Range> ranges, MutableBytes into, const std::stop_token& stop);
  // How many reads have failed for want of the source.
  std::uint64_t source_misses() const { return source_misses_; }
  SliceFetcher& fetcher() { return fetcher_; }

  // Stores what a source has sent for whole blocks, and counts all of it but kSame as arrived.
  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& queue);
  // The first `limit` spans that have, or that have not, arrived.
  std::vector<Range> spans(bool arrived, std::size_t limit);
  Progress progress() const { return {arrived_bytes_, total_bytes_}; }
  bool is_whole() const { return arrived_bytes_ == total_bytes_; }
  // On success, what had arrived survives power loss.
  Result<void> flush();
  bool has_unflushed() const { return has_unflushed_; }
  Result<void> check_writable() const { return journal_ ? journal_->check_writable() : Result<void>{}; }

  const std::string& path() const override { return layer_.file->path(); }
  Result<FileInfo> info() override { return layer_.file->info(); }
  // Waits a few seconds for a source that is away.
  Result<void> read(std::uint64_t offset, MutableBytes into) override;
  Result<void> write(std::uint64_t /*offset*/, Bytes /*data*/) override { return sealed(); }
  Result<void> punch(Range /*range*/) override { return sealed(); }
  Result<void> discard(Range /*range*/) override { return sealed(); }
  Result<void> reserve(Range /*range*/) override { return sealed(); }
  Result<void> resize(std::uint64_t /*size*/) override { return sealed(); }
  Result<void> sync() override { return flush(); }
  Result<std::vector<Range>> allocated(Range within, std::size_t limit, Reserved reserved) override {
    return layer_.file->allocated(within, limit, reserved);
  }
  IoAdmission* admission() override { return layer_.file->admission(); }
  int direct_descriptor() override { return is_whole() ? layer_.file->direct_descriptor() : -1; }

 private:
  Error sealed() const;
  std::vector<Range> data_in(Range range) const;
  std::vector<Range> lacking_in(Range range) const REQUIRES(mutex_);
  void count_as_arrived(Range span) REQUIRES(mutex_);
  std::vector<std::uint64_t> slices_lacking(std::span<const Range> ranges);
  Result<void> store_sums(std::span<const Interval> intervals, Bytes data);
  Result<void> fetch(std::uint64_t slice, const std::stop_token& stop);

  const Layer layer_;
  const std::uint64_t slice_bytes_;
  const std::uint64_t total_bytes_;
  std::unique_ptr<WritableLayer> journal_;  // Of the spans. Null if it is only read.
  std::atomic<bool> has_unflushed_ = false;

  Mutex mutex_;
  RangeMap<bool> arrived_ GUARDED_BY(mutex_);
  std::atomic<std::uint64_t> arrived_bytes_ = 0;
  BaseReader reader_ GUARDED_BY(mutex_);

  std::atomic<std::uint64_t> source_misses_ = 0;
  SliceFetcher fetcher_;
};

}  // namespace drover
