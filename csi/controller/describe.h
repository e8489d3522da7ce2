#pragma once

#include "csi/common/ids.h"
#include "manager/client/manager_client.h"

// The manager's records as CSI sees them.
namespace drover {

// To CSI, what is being deleted is gone.
Result<v1::Volume> live_volume(const ManagerClient& manager, const std::string& id);
Result<v1::Snapshot> live_snapshot(const ManagerClient& manager, const DataSource& id);
Result<v1::Backup> live_backup(const ManagerClient& manager, const DataSource& id);
// The volume that has the name, once any that is being deleted has gone.
Result<std::optional<v1::Volume>> find_existing(const ManagerClient& manager, const std::string& name);
// Fails with kInvalid for a shallow volume. `action` is like "be expanded".
Result<void> check_is_regular(const v1::Volume& volume, std::string_view action);

spec::Volume describe(const v1::Volume& volume);
spec::Snapshot describe(const v1::Snapshot& snapshot);
spec::Snapshot describe(const v1::Backup& backup);
spec::VolumeCondition condition_of(const v1::Volume& volume);

template <class T>
bool is_not_found(const Result<T>& result) {
  return !result && result.error().code() == ErrorCode::kNotFound;
}

}  // namespace drover
