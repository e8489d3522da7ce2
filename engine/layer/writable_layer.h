#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "engine/layer/disk_reserve.h"
#include "engine/layer/layer.h"
#include "sparse/base/mutex.h"

namespace drover {

// A layer that is still changing: a head, or a snapshot that is arriving or merging. Safe from any thread.
//
// Callers write data, and any sums, first and record() it afterwards; flush() makes both durable before the
// map. So after a crash the map never points at bytes that were not written.
class WritableLayer {
 public:
  // `layer` was opened for writing at `path`. Without a reserve, new data may fill the disk.
  static Result<std::unique_ptr<WritableLayer>> open(FileSystem& fs, const std::string& path, Layer layer,
                                                     std::shared_ptr<DiskReserve> reserve = nullptr);
  WritableLayer(FileSystem& fs, const std::string& path, Layer layer, std::unique_ptr<File> map_file,
                std::shared_ptr<DiskReserve> reserve);

  File& file() const { return *file_; }
  const std::shared_ptr<File>& shared_file() const { return file_; }
  BlockSums& sums() const { return *sums_; }
  std::uint64_t size() const { return size_; }

  // To be held while writing data that takes new space.
  Result<DiskReserve::Claim> claim_space(std::uint64_t bytes) const;
  void record(Extent extent);
  // Up to `limit` extents that tile `range` from its start.
  std::vector<Extent> extents(Range range, std::size_t limit = SIZE_MAX) const;
  // It takes the lock for a few extents at a time, so each block has a state that it had during the call.
  Layer copy() const;
  bool is_empty() const;
  // Ends the writing, and hands the layer back.
  Layer release() &&;

  // The first extent of `range`, with kAbsent for what has changed since the last flush that succeeded.
  Extent first_durable_extent(Range range) const;
  // The ranges whose changes flushes have made durable since the last call, if that asked to `keep_track`.
  RangeMap<bool> take_flushed(bool keep_track);
  // For keeping a copy of the map in step: the second gives the extents that have changed since the first.
  void start_change_log();
  std::vector<Extent> end_change_log();

  // On success, everything recorded before this call survives power loss.
  Result<void> flush() { return flush_with(Compaction::kIfDue); }
  // Flushes, and leaves the map's file as a single record.
  Result<void> flush_and_compact() { return flush_with(Compaction::kNow); }
  // For a pause, which must not take a time that depends on the size of the map.
  Result<void> flush_without_compacting() { return flush_with(Compaction::kSkip); }

  // For before a layer is marked as merging, from when on recovery takes a bad last record for a torn one.
  // The first record is never taken so.
  Result<void> protect_stored_map() { return flush_and_compact(); }
  // Appends an empty record to the map's file. Damage in the records before it cannot pass for a torn tail.
  Result<void> confirm_map();
  // Makes the data durable, and neither its sums nor the map.
  Result<void> sync_data();
  // For sums that are kept in memory. Set it before other tasks use this object.
  void before_syncing_sums(std::function<Result<void>()> write_back) {
    write_back_sums_ = std::move(write_back);
  }
  bool is_compaction_due();
  Result<MapEnd> map_end();

  // For a failure after which the files cannot be trusted.
  Result<void> fail_for_good_if(const Result<void>& outcome);
  // Fails for good once a sync has failed: the kernel may have dropped the pages, and a later sync would
  // report success over the loss.
  Result<void> check_writable() const;

 private:
  enum class Compaction : std::uint8_t { kSkip, kIfDue, kNow };

  Result<void> flush_with(Compaction compaction);
  Result<void> save(const std::vector<Extent>& changes, const std::string& whole_map) REQUIRES(flush_mutex_);
  Result<void> append_to_map(const std::string& record) REQUIRES(flush_mutex_);
  Result<void> replace_map(const std::string& content) REQUIRES(flush_mutex_);
  bool is_map_too_long() const REQUIRES(flush_mutex_, map_mutex_);

  FileSystem& fs_;
  const std::string map_path_;
  const std::shared_ptr<DiskReserve> reserve_;
  const std::shared_ptr<File> file_;
  const std::shared_ptr<BlockSums> sums_;
  const std::uint64_t size_;
  std::function<Result<void>()> write_back_sums_;

  mutable Mutex map_mutex_;
  BlockMap map_ GUARDED_BY(map_mutex_);
  std::optional<RangeMap<bool>> logged_changes_ GUARDED_BY(map_mutex_);
  RangeMap<bool> unsaved_ GUARDED_BY(map_mutex_);
  RangeMap<bool> saving_ GUARDED_BY(map_mutex_);  // By the flush that is under way.
  RangeMap<bool> flushed_ GUARDED_BY(map_mutex_);
  bool tracks_flushes_ GUARDED_BY(map_mutex_) = false;

  Mutex flush_mutex_;  // Taken before map_mutex_.
  std::unique_ptr<File> map_file_ GUARDED_BY(flush_mutex_);
  std::uint64_t map_file_bytes_ GUARDED_BY(flush_mutex_);
  std::atomic<bool> broken_ = false;
};

}  // namespace drover
