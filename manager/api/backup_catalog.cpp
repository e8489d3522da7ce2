#include "manager/api/backup_catalog.h"

#include <google/protobuf/util/time_util.h>

#include <future>

#include "engine/backup/repository.h"
#include "manager/model/backup_target.h"
#include "manager/reconcile/catalog.h"
#include "sparse/base/random.h"

namespace drover {
namespace {

constexpr std::size_t kManifestsAtOnce = 8;
// Each may delete a record, and write another with its guards.
constexpr std::size_t kFindingsPerTransaction = kMaxWrites / 4;

// It lists one that cannot be read as failed, so that it can be seen and deleted. A file that is no
// manifest is passed over, unless it `was_manifest`.
Result<std::optional<Backup>> read_backup(const Repository& repository, const BackupName& name,
                                          const std::string& version, bool was_manifest,
                                          const std::stop_token& stop) {
  const Result<Manifest> manifest = repository.read_manifest(name, stop);
  Backup backup{random_uuid()};
  backup.spec.set_volume(name.volume);
  backup.spec.set_name(name.backup);
  backup.status.set_has_manifest(true);
  backup.status.set_has_chunks(true);
  backup.status.set_version(version);
  if (!manifest) {
    const ErrorCode code = manifest.error().code();
    if (code == ErrorCode::kNotFound || (code == ErrorCode::kExists && !was_manifest)) return std::nullopt;
    if (code != ErrorCode::kCorrupt && code != ErrorCode::kUnsupported && code != ErrorCode::kExists)
      return manifest.error();
    backup.status.set_phase(BackupPhase::FAILED);
    set_error(backup.status, peer_error(manifest.error()));
    return backup;
  }
  backup.status.set_phase(BackupPhase::COMPLETED);
  backup.status.set_progress(100);
  backup.status.set_size(manifest->size);
  backup.status.set_bytes_done(manifest->data_bytes);
  backup.status.set_bytes_total(manifest->data_bytes);
  backup.spec.set_snapshot(manifest->snapshot);
  backup.spec.set_volume_id(manifest->volume_id);
  backup.status.set_checksum(manifest->checksum);
  backup.spec.mutable_labels()->insert(manifest->labels.begin(), manifest->labels.end());
  google::protobuf::util::TimeUtil::FromString(manifest->created, backup.spec.mutable_created());
  backup.spec.set_manifest_id(manifest->id);
  return backup;
}

Result<void> take_in_all(const Api& api, const v1::BackupTarget& target,
                         const std::vector<CatalogEntry>& findings) {
  for (std::size_t first = 0; first < findings.size(); first += kFindingsPerTransaction) {
    TRY(api.state.update([&](const Records& records, Changes& changes) -> Result<void> {
      if (!are_equal(records.backup_target, target)) return {};
      for (std::size_t index = first; index < std::min(findings.size(), first + kFindingsPerTransaction);
           ++index)
        reconcile_catalog_entry(records, findings[index], changes);
      return {};
    }));
  }
  return {};
}

}  // namespace

Result<void> refresh_backups(const Api& api, const std::string& volume, const std::stop_token& stop) {
  const ClusterState::View before = api.state.view();
  TRY(check_has_target(before->backup_target));
  const Repository repository =
      TRY(Repository::open(text_of(before->backup_target), kBriefStoreTimeout, stop));
  std::map<BackupName, std::string> versions = TRY(repository.list_manifests(volume, stop));

  std::vector<CatalogEntry> findings;
  for (const auto& [id, backup] : before->backups) {
    if (!volume.empty() && backup->spec.volume() != volume) continue;
    const BackupName name{backup->spec.volume(), backup->name()};
    const bool was_there = backup->phase() == BackupPhase::COMPLETED || !backup->status.version().empty();
    // One that could not be read is tried again: a restore from an archive does not change its version.
    const bool is_current = backup->phase() == BackupPhase::COMPLETED && versions.contains(name) &&
                            versions.at(name) == backup->status.version();
    if (!is_at_rest(*backup) || is_current) {
      versions.erase(name);
    } else if (was_there && !versions.contains(name)) {
      findings.push_back({name.volume, name.backup, backup.get()});
    }
  }
  // A few at a time, so that a caller who gives up on a large target finds more of it each time.
  do {
    std::map<BackupName, std::future<Result<std::optional<Backup>>>> reads;
    while (!versions.empty() && reads.size() < kManifestsAtOnce) {
      const auto next = versions.extract(versions.begin());
      const Backup* known = before->backup_named(next.key().volume, next.key().backup);
      reads[next.key()] = std::async(std::launch::async, read_backup, repository, next.key(), next.mapped(),
                                     known != nullptr && was_stored(*known), stop);
    }
    for (auto& [name, read] : reads) {
      CatalogEntry finding{name.volume, name.backup, before->backup_named(name.volume, name.backup),
                           TRY(read.get())};
      // A task that has failed on a foreign file keeps its record.
      if (finding.found || (finding.before != nullptr && was_stored(*finding.before)))
        findings.push_back(std::move(finding));
    }
    TRY(take_in_all(api, before->backup_target, std::exchange(findings, {})));
  } while (!versions.empty());
  return {};
}

Result<void> look_for_backup(const Api& api, const std::string& volume, const std::string& name,
                             const std::stop_token& stop) {
  const ClusterState::View records = api.state.view();
  const Backup* known = records->backup_named(volume, name);
  const bool may_be_mended =
      known != nullptr && known->phase() == BackupPhase::FAILED && known->status.has_manifest();
  if (records->backup_target.url().empty() || (known != nullptr && !may_be_mended)) return {};
  return refresh_backups(api, volume, stop);
}

}  // namespace drover
