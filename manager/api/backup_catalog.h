#pragma once

#include <stop_token>
#include <string>

#include "manager/api/api.h"

// The target is the truth about finished backups, and their records are a copy. Other clusters may write to
// it.

namespace drover {

// Brings the records of one volume's backups, or without a name of all, in line with the target. It reads
// only manifests that are new, have changed or could not be read.
Result<void> refresh_backups(const Api& api, const std::string& volume, const std::stop_token& stop);
// The same, unless there is no target or the records have that backup as completed or under way.
Result<void> look_for_backup(const Api& api, const std::string& volume, const std::string& name,
                             const std::stop_token& stop);

}  // namespace drover
