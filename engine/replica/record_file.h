#pragma once

#include <functional>

#include "engine/replica/records.h"
#include "sparse/base/mutex.h"

namespace drover {

// Copies the keys of the membership record: who the replica is, and who serves the volume with it.
void copy_membership_keys(const VolumeRecord& from, VolumeRecord& to);

// volume.meta, which holds both the commit point of the layer tree and the membership record. Each of the two
// has its own owner, and this lock is all that they share. It is held for one replacement of the file.
class RecordFile {
 public:
  RecordFile(FileSystem& fs, std::string directory, VolumeRecord stored)
      : fs_{fs}, directory_{std::move(directory)}, stored_{std::move(stored)} {}

  // Never waits for the disk.
  VolumeRecord read();
  // Applies `edit` to the latest version, and gives the new one once that is durable.
  Result<VolumeRecord> replace(const std::function<void(VolumeRecord&)>& edit);

  // Fails once a commit has failed midway, so that nobody knows which version a crash would leave.
  Result<void> check_certain();
  Result<void> doubt_if_failed(const Result<void>& outcome);
  // Set it before other tasks use this object. It must not wait.
  void on_doubt(std::function<void()> observer) { on_doubt_ = std::move(observer); }

 private:
  FileSystem& fs_;
  const std::string directory_;
  std::function<void()> on_doubt_ = [] {};
  Mutex write_mutex_;
  Mutex mutex_;
  VolumeRecord stored_ GUARDED_BY(mutex_);
  Result<void> certain_ GUARDED_BY(mutex_);
};

}  // namespace drover
