#include "manager/runner/backup_steps.h"

#include "engine/backup/removal.h"
#include "engine/rpc/replica_client.h"
#include "sparse/base/random.h"

namespace drover {

Result<void> call_for_backup(const BackupCall& call,
                             const std::function<void(const v1::BackupReport&)>& report,
                             const std::stop_token& stop) {
  if (const auto* store = std::get_if<StoreBackup>(&call))
    return ReplicaClient{TRY(parse_host_port(store->replica))}.until(stop).back_up(store->order, report);
  const auto& [backup, id, sweeper] = std::get<RemoveBackup>(call);
  const Repository repository = TRY(Repository::open(backup.target(), kBriefStorePatience, stop));
  // A deposed leader may be at the same sweep.
  static const std::string kOwnMark = random_name("");
  const BackupName name{backup.volume(), backup.name()};
  return sweeper.empty() ? retire_backup(repository, name, id, stop)
                         : sweep_after(repository, name, id, sweeper + kOwnMark, {}, stop);
}

}  // namespace drover
