#pragma once

#include <atomic>
#include <cstdint>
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

  File& file() const { return *layer_.file; }
  BlockSums& sums() const { return *layer_.sums; }
  std::uint64_t size() const { return layer_.size; }

  // To be held while writing data that takes new space.
  Result<DiskReserve::Claim> claim_space(std::uint64_t bytes) const;
  void record(Extent extent);
  // Up to `limit` extents that tile `range` from its start.
  std::vector<Extent> extents(Range range, std::size_t limit = SIZE_MAX) const;
  Layer copy() const;
  bool is_empty() const;
  // Ends the writing, and hands the layer back.
  Layer release() && { return std::move(layer_); }

  // The first extent of `range`, with kAbsent for what has changed since the last flush that succeeded.
  Extent first_durable_extent(Range range) const;
  // The ranges whose changes flushes have made durable since the last call, if that asked to `keep_track`.
  RangeMap<bool> take_flushed(bool keep_track);

  // On success, everything recorded before this call survives power loss.
  Result<void> flush();
  // Flushes, and leaves the map's file as a single record.
  Result<void> flush_and_compact();

  // Fails for good once a sync has failed: the kernel may have dropped the pages, and a later sync would
  // report success over the loss.
  Result<void> check_writable() const;

 private:
  Result<void> flush_locked(bool compact);
  Result<void> save(const std::vector<Extent>& changes, const std::string& whole_map);
  Result<void> append_to_map(const std::string& record);
  Result<void> replace_map(const std::string& content);
  Result<void> fail_for_good_if(const Result<void>& outcome);

  FileSystem& fs_;
  const std::string map_path_;
  const std::shared_ptr<DiskReserve> reserve_;

  mutable Mutex map_mutex_;  // Guards layer_.map and the rest of this group.
  Layer layer_;
  RangeMap<bool> unsaved_;
  RangeMap<bool> saving_;  // By the flush that is under way.
  RangeMap<bool> flushed_;
  bool tracks_flushes_ = false;

  Mutex flush_mutex_;  // Guards map_file_ and layer_.map_file_bytes.
  std::unique_ptr<File> map_file_;
  std::atomic<bool> broken_ = false;
};

}  // namespace drover
