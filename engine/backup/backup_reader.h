#pragma once

#include <optional>

#include "engine/backup/repository.h"
#include "sparse/transfer/progress.h"
#include "sparse/transfer/source.h"

namespace drover {

// One backup's content. Each chunk is checked against its name before a byte of it is given. Safe from any
// thread.
struct StoredBackup {
  Repository repository;
  std::shared_ptr<const Manifest> manifest;

  // With a `checksum`, only that very backup will do.
  static Result<StoredBackup> open(std::string_view target, const BackupName& name,
                                   const std::string& checksum, const std::stop_token& stop);

  // The bytes of `ranges`, which are in order, one after another.
  Result<void> read(std::span<const Range> ranges, MutableBytes into, const std::stop_token& stop) const;
};

struct BackupSelection {
  // If present, everything else is kSame.
  std::optional<std::vector<Range>> only;
  // Is told of a chunk that cannot be read, from any thread.
  std::function<void(Range, const Error&)> on_failure = [](Range /*chunk*/, const Error& /*error*/) {};
  TrafficHandler on_traffic = ignore_traffic;
};

// For reading in order, ahead of which it fetches. Its reads end early on `stop`.
std::unique_ptr<Source> make_backup_source(StoredBackup backup, BackupSelection selection,
                                           const std::stop_token& stop);

}  // namespace drover
