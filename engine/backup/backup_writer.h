#pragma once

#include "engine/backup/lease.h"
#include "engine/backup/repository.h"
#include "sparse/transfer/progress.h"
#include "sparse/transfer/source.h"

namespace drover {

struct BackupPlan {
  // Its name, ids, time and labels.
  Manifest manifest;
  // An earlier backup of the volume. What the source says is unchanged since then is not read. It is passed
  // over if it is gone or damaged.
  std::string earlier;
  // Read and store every chunk anew, which also mends damage that nobody has found yet.
  bool full = false;
  // How much of the data an earlier run of a full backup has done so.
  std::uint64_t done_bytes = 0;
  // Bytes of data uploaded a second, before compression. Zero means no limit.
  std::uint64_t rate = 0;
  std::string lease_holder;
  LeaseTerms lease_terms;
  // Tells the source's failures from the store's, from any thread.
  std::function<void(const Error&)> on_source_error = [](const Error& /*error*/) {};
};

struct BackupTally {
  Progress progress;
  std::uint64_t read_bytes = 0;
  std::uint64_t uploaded_bytes = 0;
};

// Stores the chunks that the repository lacks or has in a bad state, and then the manifest, which it gives.
// So a run that follows a broken one uploads nothing twice, and one that follows a finished one nothing at
// all. `on_progress` is called from any thread, one call at a time.
Result<Manifest> write_backup(const Repository& repository, Source& source, BackupPlan plan,
                              const std::function<void(const BackupTally&)>& on_progress,
                              const std::stop_token& stop);

}  // namespace drover
