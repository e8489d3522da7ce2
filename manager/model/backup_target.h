#pragma once

#include "manager/model/backup.h"
#include "proto/manager.pb.h"
#include "proto/replica.pb.h"

namespace drover {

Result<void> check_has_target(const v1::BackupTarget& target);
// Checks it, and puts it into its usual form.
Result<v1::BackupTarget> normalise(const v1::BackupTarget& target);
// With its options, as the engine takes it.
std::string text_of(const v1::BackupTarget& target);
v1::BackupAddress address_of(const Backup& backup, const v1::BackupTarget& target);

}  // namespace drover
