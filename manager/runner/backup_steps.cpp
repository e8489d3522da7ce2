#include "manager/runner/backup_steps.h"

#include "engine/backup/removal.h"
#include "engine/backup/verification.h"
#include "engine/rpc/replica_client.h"
#include "sparse/base/random.h"

namespace drover {
namespace {

Result<void> verify(const VerifyBackup& call, const std::function<void(const v1::BackupReport&)>& report,
                    const std::stop_token& stop) {
  const v1::BackupAddress& backup = call.backup;
  const Repository repository = TRY(Repository::open(backup.target(), kStoreTimeout, stop));
  const Manifest manifest =
      TRY(repository.read_manifest({backup.volume(), backup.name()}, stop, backup.checksum()));
  v1::BackupReport update;
  const auto on_progress = [&](const DamageTally& tally) {
    update.set_bytes_done(tally.checked);
    update.set_bytes_total(tally.total);
    update.set_checked_chunks(tally.checked);
    update.set_damaged_chunks(tally.damaged);
    report(update);
  };
  const DamageTally tally = TRY(verify_backup(repository, manifest, call.checked_before, on_progress, stop));
  update.set_checksum(manifest.checksum);
  on_progress(tally);
  if (tally.damaged == 0) return {};
  if (tally.marking_error.empty()) return Error{ErrorCode::kCorrupt, tally.first_damage};
  return fail(ErrorCode::kRefused, "{}; the target cannot be written: {}", tally.first_damage,
              tally.marking_error);
}

}  // namespace

Result<void> call_for_backup(const BackupCall& call,
                             const std::function<void(const v1::BackupReport&)>& report,
                             const std::stop_token& stop) {
  if (const auto* store = std::get_if<StoreBackup>(&call))
    return ReplicaClient{TRY(parse_host_port(store->replica))}.until(stop).back_up(store->order, report);
  if (const auto* check = std::get_if<VerifyBackup>(&call)) return verify(*check, report, stop);
  const auto& [backup, id, sweeper, known] = std::get<RemoveBackup>(call);
  const Repository repository = TRY(Repository::open(backup.target(), kBriefStoreTimeout, stop));
  // A deposed leader may be at the same sweep.
  static const std::string kOwnMark = random_name("");
  const BackupName name{backup.volume(), backup.name()};
  return sweeper.empty() ? retire_backup(repository, name, id, stop, known)
                         : sweep_after(repository, name, id, sweeper + kOwnMark, {}, stop, known);
}

}  // namespace drover
