#include "manager/api/backup_catalog.h"

#include <google/protobuf/util/time_util.h>

#include <future>

#include "engine/backup/repository.h"
#include "manager/model/backup_target.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::size_t kManifestsAtOnce = 8;
// Each may delete a record, and write another with its guards.
constexpr std::size_t kFindingsPerTransaction = kMaxWrites / 4;

// Of one name.
struct Finding {
  BackupName name;
  // The record before the target was listed, or null. What has happened to it since is newer than the
  // listing.
  const v1::Backup* before = nullptr;
  std::optional<v1::Backup> found;
};

// It lists one that cannot be read as failed, so that it can be seen and deleted. A file that is no
// manifest is passed over, unless it `was_manifest`.
Result<std::optional<v1::Backup>> read_backup(const Repository& repository, const BackupName& name,
                                              const std::string& version, bool was_manifest,
                                              const std::stop_token& stop) {
  const Result<Manifest> manifest = repository.read_manifest(name, stop);
  v1::Backup backup;
  backup.set_volume(name.volume);
  backup.set_name(name.backup);
  backup.mutable_task()->set_has_manifest(true);
  backup.mutable_task()->set_has_chunks(true);
  backup.mutable_task()->set_version(version);
  if (!manifest) {
    const ErrorCode code = manifest.error().code();
    if (code == ErrorCode::kNotFound || (code == ErrorCode::kExists && !was_manifest)) return std::nullopt;
    if (code != ErrorCode::kCorrupt && code != ErrorCode::kUnsupported && code != ErrorCode::kExists)
      return manifest.error();
    backup.set_state(word::kFailed);
    backup.set_error(printable(manifest.error().message()));
    return backup;
  }
  backup.set_state(word::kCompleted);
  backup.set_progress(100);
  backup.set_size(manifest->size);
  backup.set_bytes_done(manifest->data_bytes);
  backup.set_bytes_total(manifest->data_bytes);
  backup.set_snapshot(manifest->snapshot);
  backup.set_volume_id(manifest->volume_id);
  backup.set_checksum(manifest->checksum);
  backup.mutable_labels()->insert(manifest->labels.begin(), manifest->labels.end());
  google::protobuf::util::TimeUtil::FromString(manifest->created, backup.mutable_created());
  backup.mutable_task()->set_manifest_id(manifest->id);
  return backup;
}

void take_in(const Edit& edit, const Finding& finding) {
  const Records& records = edit.world.records;
  const v1::Backup* known = records.backup_named(finding.name.volume, finding.name.backup);
  if (known == nullptr ? finding.before != nullptr
                       : finding.before == nullptr || !are_equal(*known, *finding.before))
    return;
  if (known != nullptr && finding.found && known->state() == word::kCompleted &&
      known->checksum() == finding.found->checksum())
    return edit.changes.put(*known).mutable_task()->set_version(finding.found->task().version());
  if (known != nullptr && finding.found && !known->task().version().empty() &&
      known->state() == word::kFailed && known->error() == finding.found->error())
    return edit.changes.put(*known).mutable_task()->set_version(finding.found->task().version());
  // A restore has the manifest in hand, and has to go on pinning the chunks.
  if (known != nullptr && !records.restores_of(*known).empty()) return;
  if (known != nullptr) edit.changes.backups[known->id()] = std::nullopt;
  if (!finding.found) return;
  v1::Backup backup = *finding.found;
  backup.set_id(random_uuid());
  edit.changes.put(backup);
}

Result<void> take_in_all(const Api& api, const v1::BackupTarget& target,
                         const std::vector<Finding>& findings) {
  for (std::size_t first = 0; first < findings.size(); first += kFindingsPerTransaction) {
    TRY(api.apply([&](const Edit& edit) -> Result<void> {
      if (!are_equal(edit.world.records.backup_target, target)) return {};
      for (std::size_t index = first; index < std::min(findings.size(), first + kFindingsPerTransaction);
           ++index)
        take_in(edit, findings[index]);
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

  std::vector<Finding> findings;
  for (const auto& [id, backup] : before->backups) {
    if (!volume.empty() && backup->volume() != volume) continue;
    const BackupName name{backup->volume(), backup->name()};
    const bool was_there = backup->state() == word::kCompleted || !backup->task().version().empty();
    // One that could not be read is tried again: a restore from an archive does not change its version.
    const bool is_current = backup->state() == word::kCompleted && versions.contains(name) &&
                            versions.at(name) == backup->task().version();
    if (!is_at_rest(*backup) || is_current) {
      versions.erase(name);
    } else if (was_there && !versions.contains(name)) {
      findings.push_back({name, backup.get()});
    }
  }
  // A few at a time, so that a caller who gives up on a large target finds more of it each time.
  do {
    std::map<BackupName, std::future<Result<std::optional<v1::Backup>>>> reads;
    while (!versions.empty() && reads.size() < kManifestsAtOnce) {
      const auto next = versions.extract(versions.begin());
      const v1::Backup* known = before->backup_named(next.key().volume, next.key().backup);
      reads[next.key()] = std::async(std::launch::async, read_backup, repository, next.key(), next.mapped(),
                                     known != nullptr && was_stored(*known), stop);
    }
    for (auto& [name, read] : reads) {
      Finding finding{name, before->backup_named(name.volume, name.backup), TRY(read.get())};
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
  const v1::Backup* known = records->backup_named(volume, name);
  const bool may_be_mended =
      known != nullptr && known->state() == word::kFailed && known->task().has_manifest();
  if (records->backup_target.url().empty() || (known != nullptr && !may_be_mended)) return {};
  return refresh_backups(api, volume, stop);
}

}  // namespace drover
