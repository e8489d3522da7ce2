#pragma once

#include "manager/client/waits.h"

// As in waits.h, for backups. A task that has failed or been cancelled gives kRefused.

namespace drover {

// Until its snapshot has been taken.
Result<v1::Backup> await_backup_cut(const ManagerClient& manager, v1::Backup backup);
Result<v1::Backup> await_backup(const ManagerClient& manager, v1::Backup backup,
                                const std::function<void(const v1::Backup&)>& observer);
// Until its verification has ended, whatever that has found.
Result<v1::Backup> await_verification(const ManagerClient& manager, v1::Backup backup,
                                      const std::function<void(const v1::Backup&)>& observer);
// Until one that is cancelled or deleted has left the target. Gives it if it stays for the volumes that read
// it.
Result<std::optional<v1::Backup>> await_backup_removed(const ManagerClient& manager,
                                                       const v1::Backup& backup);
// Gives the volume that has taken the place of `volume`.
Result<v1::Volume> await_recovery(const ManagerClient& manager, v1::Volume volume,
                                  const VolumeObserver& observer);

}  // namespace drover
