// Requests about backups and their target.

#include "manager/api/clone_creation.h"
#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/json.h"
#include "manager/messages/names.h"
#include "manager/model/backup_target.h"
#include "manager/model/part_names.h"
#include "manager/model/sentences.h"
#include "manager/model/volume.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// Returns whether the request is for the backup that has the name. If not, that one may be replaced.
Result<bool> is_repeat(const Records& records, const Backup& existing,
                       const v1::CreateBackupRequest& request) {
  if (existing.phase() == BackupPhase::DELETING) {
    return fail(ErrorCode::kRefused, "name: the backup {} is being deleted{}{}", existing.name(),
                is_given(existing.status.reason()) ? ": " : "", sentence_of(existing.status.reason()));
  }
  if (existing.phase() == BackupPhase::CANCELLED && existing.status.has_manifest())
    return fail(ErrorCode::kUnavailable, "the cancelled backup {} is being cleared away; try again",
                existing.name());
  if (!is_unfinished(existing) && existing.phase() != BackupPhase::COMPLETED &&
      existing.status.version().empty())
    return false;
  const Volume* volume = records.volume_named(existing.spec.volume());
  if (existing.phase() != BackupPhase::FAILED && (volume == nullptr || is_backup_of(existing, *volume)) &&
      existing.spec.snapshot() == request.snapshot() &&
      are_same_labels(existing.spec.labels(), request.labels()))
    return true;
  return fail(ErrorCode::kExists,
              "name: the backup {} already exists, of another volume or with other settings",
              text_of(existing));
}

Result<void> pin_snapshot(const Edit& edit, BackupDeclaration& backup, bool freeze) {
  const Records& records = edit.world.records;
  record::BackupSpec& spec = backup.spec;
  const Volume* volume = records.volume_named(spec.volume());
  if (spec.snapshot().empty() && volume == nullptr) return not_found("volume", spec.volume());
  if (spec.snapshot().empty() && !is_shallow(*volume)) {
    backup.holder_id = volume->id;
    backup.snapshot = fmt::format("backup-{}-{:.8}", spec.name(), backup.id);
    record::SnapshotSpec& snapshot =
        *TRY(add_pending_snapshot(edit.world, edit.changes.edit(*volume), backup.snapshot));
    snapshot.set_owner(backup.id);
    snapshot.set_freeze(snapshot.freeze() || freeze);
  } else {
    const PinnedSource source =
        TRY(spec.snapshot().empty() ? snapshot_behind(records, *volume)
                                    : find_source_snapshot(records, spec.volume(), spec.snapshot()));
    backup.holder_id = source.volume.id;
    backup.snapshot = source.snapshot->name();
    backup.size = source.snapshot->status.size();
  }
  spec.set_volume_id(volume != nullptr ? volume->id : backup.holder_id);
  return {};
}

Result<void> check_may_recover(const Volume& volume) {
  if (volume.is_deleting() || volume.spec.importing() || is_recovering(volume) || is_cloning(volume))
    TRY(check_has_content(volume));
  TRY(check_not_shallow(volume, "be recovered"));
  if (!volume.attachments.empty())
    return fail(ErrorCode::kRefused, "the volume {} is attached, by the ticket {}; detach it first",
                volume.name(), volume.attachments.front().id());
  if (has_pending_snapshot(volume) || is_reverting(volume) || !volume.status.endpoint().empty())
    return fail(ErrorCode::kUnavailable,
                "the volume {} is taking a snapshot, reverting or detaching; try again", volume.name());
  return {};
}

// It is to be like the volume in all but content.
v1::CreateVolumeRequest request_for_successor(const Volume& volume, const Backup& backup,
                                              const v1::RecoverRequest& request) {
  v1::CreateVolumeRequest order;
  order.set_name(volume.name());
  order.set_size(std::to_string(std::max(volume.size(), backup.status.size())));
  order.set_number_of_replicas(volume.spec.number_of_replicas());
  order.set_data_source(text_of(backup));
  order.set_clone_mode(request.lazy() ? word::kLazy : word::kFullCopy);
  order.set_clone_rate(request.rate());
  order.set_manual_flatten(request.manual_flatten());
  *order.mutable_labels() = volume.spec.labels();
  order.set_thick(volume.spec.thick());
  order.set_freeze_for_snapshots(volume.spec.freeze_for_snapshots());
  order.set_longest_grace_seconds(volume.spec.longest_grace_seconds());
  return order;
}

}  // namespace

Result<void> set_backup_target(const Edit& edit, const v1::BackupTarget& target) {
  const Records& records = edit.world.records;
  if (are_equal(records.backup_target, target)) return {};
  edit.changes.put(target);
  if (target.url() == records.backup_target.url()) return {};
  for (const auto& [id, backup] : records.backups) {
    if (is_unfinished(*backup))
      return fail(ErrorCode::kRefused, "url: the backup {} is under way; wait for it, or cancel it",
                  text_of(*backup));
    if (is_verifying(*backup))
      return fail(ErrorCode::kRefused, "url: the backup {} is being verified; wait for that, or cancel it",
                  text_of(*backup));
    if (const auto restores = records.restores_of(*backup); !restores.empty()) {
      return fail(ErrorCode::kRefused, "url: the volume {} reads from the present target; {} first",
                  restores.front()->name(),
                  restores.front()->status.hidden()
                      ? "wait for its recovery, or delete its snapshots from before one,"
                      : "flatten or delete it");
    }
    // A target that is dead can still be left.
    if (!is_at_rest(*backup) && backup->status.backoff().count() == 0)
      return fail(ErrorCode::kUnavailable, "url: the backup {} is being removed; try again",
                  text_of(*backup));
    edit.changes.remove<Backup>(id);
  }
  return {};
}

Result<std::string> create_backup(const Edit& edit, const std::string& volume,
                                  const v1::CreateBackupRequest& request) {
  const Records& records = edit.world.records;
  TRY(check_record_name(request.name()).while_doing("name"));
  TRY(check_label_map(request.labels()));
  BackupDeclaration backup{random_uuid()};
  record::BackupSpec& spec = backup.spec;
  if (!request.rate().empty()) spec.set_rate(TRY(parse_rate("rate", request.rate())));
  TRY(check_has_target(records.backup_target));
  if (const Backup* existing = records.backup_named(volume, request.name())) {
    if (TRY(is_repeat(records, *existing, request))) return existing->id;
    edit.changes.remove<Backup>(existing->id);
    backup.inherits_chunks = existing->status.has_chunks();
  }
  // There may be too many for a read set, and neither figure is made wrong by a change to one of them.
  std::uint64_t last_sequence = 0;
  std::uint32_t counted = 0;
  for (const std::string& id : records.index.ids(By::kBackupVolume, volume)) {
    const Backup& sibling = *records.backups.untracked().at(id);
    last_sequence = std::max(last_sequence, sibling.spec.sequence());
    counted += is_unfinished(sibling) || sibling.phase() == BackupPhase::COMPLETED ? 1 : 0;
  }
  if (counted >= records.settings.backups_per_volume()) {
    return fail(ErrorCode::kRefused,
                "the volume {} is at its limit of {} backups; delete one, or raise backups-per-volume",
                volume, records.settings.backups_per_volume());
  }
  spec.set_name(request.name());
  spec.set_volume(volume);
  spec.set_snapshot(request.snapshot());
  spec.set_full(request.full());
  *spec.mutable_labels() = request.labels();
  *spec.mutable_created() = stamp_of(edit.world.now);
  spec.set_manifest_id(backup.id);
  spec.set_sequence(last_sequence + 1);
  TRY(pin_snapshot(edit, backup, request.freeze()));
  return edit.changes.create(backup).id;
}

Result<void> cancel_backup(const Edit& edit, const std::string& volume, const std::string& name) {
  const Backup* backup = edit.world.records.backup_named(volume, name);
  if (backup == nullptr) return not_found("backup", name);
  if (const Volume* owner = edit.world.records.volume_named(volume);
      owner != nullptr && is_recovering(*owner) && owner->recovery.spec.backup() == text_of(*backup)) {
    edit.changes.edit(*owner).amend<Recovery>().set_cancelled(true);
    return {};
  }
  if (is_verifying(*backup)) {
    edit.changes.cancel_verification(*backup);
    return {};
  }
  if (backup->phase() == BackupPhase::COMPLETED)
    return fail(ErrorCode::kRefused, "the backup {} is completed; `backup delete` removes it",
                text_of(*backup));
  if (is_unfinished(*backup)) edit.changes.edit(*backup).set_cancelled(true);
  return {};
}

Result<void> delete_backup(const Edit& edit, const std::string& volume, const std::string& name) {
  const Backup* backup = edit.world.records.backup_named(volume, name);
  if (backup != nullptr && backup->phase() != BackupPhase::DELETING)
    edit.changes.edit(*backup).set_deleting(true);
  return {};
}

Result<void> request_verification(const Edit& edit, const std::string& volume, const std::string& name) {
  const Backup& backup = *TRY(find_restorable(edit.world.records, volume, name));
  if (is_verifying(backup)) return {};
  record::VerificationSpec spec;
  *spec.mutable_requested() = stamp_of(edit.world.now);
  edit.changes.start_verification(backup, spec);
  return {};
}

Result<void> recover_volume(const Edit& edit, const std::string& volume, const std::string& backup,
                            const v1::RecoverRequest& request) {
  const Records& records = edit.world.records;
  const Backup& source = *TRY(find_restorable(records, volume, backup));
  const Volume* found = records.volume_named(volume);
  if (found == nullptr) {
    return fail(ErrorCode::kNotFound,
                "volume {0} not found; `drover volume create {0} --from {1}` makes it anew", volume,
                text_of(source));
  }
  if (is_recovering(*found) && found->recovery.spec.backup() == text_of(source)) return {};
  TRY(check_may_recover(*found));
  if (!request.rate().empty()) TRY(parse_rate("rate", request.rate()));
  VolumeDeclaration successor = TRY(new_volume(edit, request_for_successor(*found, source, request)));
  successor.spec.set_predecessor_id(found->id);
  record::RecoverySpec recovery;
  recovery.set_backup(text_of(source));
  recovery.set_successor_id(edit.changes.create(successor).id);
  if (!is_backup_of(source, *found)) {
    *recovery.mutable_warning() =
        because(Reason::BACKUP_OF_OTHER_VOLUME, text_of(source), volume,
                source.spec.volume_id().substr(0, kShortIdDigits), found->id.substr(0, kShortIdDigits));
  }
  edit.changes.edit(*found).start<Recovery>(recovery);
  return {};
}

}  // namespace drover
