#pragma once

#include "engine/backup/backup_reader.h"
#include "engine/jobs/base_origin.h"
#include "engine/replica/replica.h"

// A backup as the source of a clone.

namespace drover {

// Whatever is wrong with a backup and will stay so is kNotFound, which tells a caller not to try again.
Result<StoredBackup> open_for_restore(const v1::BackupAddress& address, const std::stop_token& stop);
Result<void> restore_into(Sink& sink, const StoredBackup& backup, std::uint64_t rate,
                          const ProgressHandler& on_progress, const TrafficHandler& on_traffic,
                          const std::stop_token& stop);

// Its record names the backup where a snapshot's id would stand, and its source is the backup target.
NewBase base_for(const Manifest& manifest, const std::string& layer_id, std::uint64_t slice_bytes);
bool is_from_backup(const BaseRecord& base);
std::shared_ptr<BaseOrigin> make_backup_origin(const BaseRecord& base);

}  // namespace drover
