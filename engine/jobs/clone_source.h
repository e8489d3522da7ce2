#pragma once

#include <functional>
#include <stop_token>
#include <string>

#include "engine/backup/backup_reader.h"
#include "engine/jobs/pull.h"
#include "engine/replica/replica.h"
#include "proto/replica.pb.h"
#include "sparse/net/address.h"

namespace drover {

// A source replica, Drover's or Longhorn's, that has been asked and has the snapshot; or a backup.
struct CloneSource {
  ClonePlan plan;
  std::string snapshot_id;  // The source's. Empty for a snapshot that Longhorn took.
  bool is_longhorn = false;
  std::uint64_t rate = 0;
  Exporter run_export;
  std::vector<Exporter> helpers;
  std::optional<StoredBackup> backup;
};

// Changes nothing on either side. `backing` is the target's.
Result<CloneSource> consult_source(const v1::SnapshotCloneRequest& request, const BackingRecord& backing,
                                   const std::stop_token& stop);

}  // namespace drover
