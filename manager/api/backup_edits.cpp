// Requests about backups and their target.

#include "manager/api/clone_creation.h"
#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/json.h"
#include "manager/messages/names.h"
#include "manager/messages/volumes.h"
#include "manager/model/backup_target.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// Returns whether the request is for the backup that has the name. If not, that one may be replaced.
Result<bool> is_repeat(const Records& records, const v1::Backup& existing,
                       const v1::CreateBackupRequest& request) {
  if (existing.state() == word::kDeleting) {
    return fail(ErrorCode::kRefused, "name: the backup {} is being deleted{}{}", existing.name(),
                existing.reason().empty() ? "" : ": ", existing.reason());
  }
  if (existing.state() == word::kCancelled && existing.task().has_manifest())
    return fail(ErrorCode::kUnavailable, "the cancelled backup {} is being cleared away; try again",
                existing.name());
  if (!is_unfinished(existing) && existing.state() != word::kCompleted && existing.task().version().empty())
    return false;
  const v1::Volume* volume = records.volume_named(existing.volume());
  if (existing.state() != word::kFailed && (volume == nullptr || is_backup_of(existing, *volume)) &&
      existing.snapshot() == request.snapshot() && are_same_labels(existing.labels(), request.labels()))
    return true;
  return fail(ErrorCode::kExists,
              "name: the backup {} already exists, of another volume or with other settings",
              text_of(existing));
}

Result<void> pin_snapshot(const Edit& edit, v1::Backup& backup, bool freeze) {
  const Records& records = edit.world.records;
  const v1::Volume* volume = records.volume_named(backup.volume());
  v1::BackupTask& task = *backup.mutable_task();
  if (backup.snapshot().empty() && volume == nullptr) return not_found("volume", backup.volume());
  if (backup.snapshot().empty() && !is_shallow(*volume)) {
    task.set_holder_id(volume->id());
    task.set_snapshot(fmt::format("backup-{}-{:.8}", backup.name(), backup.id()));
    v1::Snapshot& snapshot =
        *TRY(add_pending_snapshot(edit.world, edit.changes.put(*volume), task.snapshot()));
    snapshot.set_owner(backup.id());
    snapshot.set_freeze(snapshot.freeze() || freeze);
  } else {
    const PinnedSource source =
        TRY(backup.snapshot().empty() ? snapshot_behind(records, *volume)
                                      : find_source_snapshot(records, backup.volume(), backup.snapshot()));
    task.set_holder_id(source.volume.id());
    task.set_snapshot(source.snapshot->name());
    backup.set_size(source.snapshot->size());
  }
  backup.set_volume_id(volume != nullptr ? volume->id() : task.holder_id());
  return {};
}

Result<void> check_may_recover(const v1::Volume& volume) {
  if (volume.deleting() || volume.importing() || is_recovering(volume) || is_cloning(volume))
    TRY(check_has_content(volume));
  TRY(check_not_shallow(volume, "be recovered"));
  if (const auto user = std::ranges::find_if_not(volume.tickets(), is_automatic);
      user != volume.tickets().end())
    return fail(ErrorCode::kRefused, "the volume {} is attached, by the ticket {}; detach it first",
                volume.name(), user->id());
  if (has_pending_snapshot(volume) || is_reverting(volume) || !volume.endpoint().empty())
    return fail(ErrorCode::kUnavailable,
                "the volume {} is taking a snapshot, reverting or detaching; try again", volume.name());
  return {};
}

// It is to be like the volume in all but content.
v1::CreateVolumeRequest request_for_successor(const v1::Volume& volume, const v1::Backup& backup,
                                              const v1::RecoverRequest& request) {
  v1::CreateVolumeRequest order;
  order.set_name(volume.name());
  order.set_size(std::to_string(std::max(volume.size(), backup.size())));
  order.set_number_of_replicas(volume.number_of_replicas());
  order.set_data_source(text_of(backup));
  order.set_clone_mode(request.lazy() ? word::kLazy : word::kFullCopy);
  order.set_clone_rate(request.rate());
  order.set_manual_flatten(request.manual_flatten());
  *order.mutable_labels() = volume.labels();
  order.set_thick(volume.thick());
  order.set_freeze_for_snapshots(volume.freeze_for_snapshots());
  order.set_longest_grace_seconds(volume.longest_grace_seconds());
  return order;
}

}  // namespace

Result<void> set_backup_target(const Edit& edit, const v1::BackupTarget& target) {
  const Records& records = edit.world.records;
  if (are_equal(records.backup_target, target)) return {};
  edit.changes.backup_target = target;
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
                  restores.front()->hidden()
                      ? "wait for its recovery, or delete its snapshots from before one,"
                      : "flatten or delete it");
    }
    // A target that is dead can still be left.
    if (!is_at_rest(*backup) && backup->task().setback().count() == 0)
      return fail(ErrorCode::kUnavailable, "url: the backup {} is being removed; try again",
                  text_of(*backup));
    edit.changes.backups[id] = std::nullopt;
  }
  return {};
}

Result<std::string> create_backup(const Edit& edit, const std::string& volume,
                                  const v1::CreateBackupRequest& request) {
  const Records& records = edit.world.records;
  TRY(check_record_name(request.name()).while_doing("name"));
  TRY(check_label_map(request.labels()));
  v1::Backup backup;
  if (!request.rate().empty()) backup.set_rate(TRY(parse_rate("rate", request.rate())));
  TRY(check_has_target(records.backup_target));
  if (const v1::Backup* existing = records.backup_named(volume, request.name())) {
    if (TRY(is_repeat(records, *existing, request))) return existing->id();
    edit.changes.backups[existing->id()] = std::nullopt;
    backup.mutable_task()->set_has_chunks(existing->task().has_chunks());
  }
  // There may be too many for a read set, and neither figure is made wrong by a change to one of them.
  std::uint64_t last_sequence = 0;
  std::uint32_t counted = 0;
  for (const std::string& id : records.index.ids(By::kBackupVolume, volume)) {
    const v1::Backup& sibling = *records.backups.untracked().at(id);
    last_sequence = std::max(last_sequence, sibling.task().sequence());
    counted += is_unfinished(sibling) || sibling.state() == word::kCompleted ? 1 : 0;
  }
  if (counted >= records.settings.backups_per_volume()) {
    return fail(ErrorCode::kRefused,
                "the volume {} is at its limit of {} backups; delete one, or raise backups-per-volume",
                volume, records.settings.backups_per_volume());
  }
  backup.set_name(request.name());
  backup.set_volume(volume);
  backup.set_id(random_uuid());
  backup.set_state(word::kPending);
  backup.set_snapshot(request.snapshot());
  backup.set_full(request.full());
  *backup.mutable_labels() = request.labels();
  *backup.mutable_created() = stamp_of(edit.world.now);
  backup.mutable_task()->set_manifest_id(backup.id());
  backup.mutable_task()->set_sequence(last_sequence + 1);
  TRY(pin_snapshot(edit, backup, request.freeze()));
  return edit.changes.put(backup).id();
}

Result<void> cancel_backup(const Edit& edit, const std::string& volume, const std::string& name) {
  const v1::Backup* backup = edit.world.records.backup_named(volume, name);
  if (backup == nullptr) return not_found("backup", name);
  if (const v1::Volume* owner = edit.world.records.volume_named(volume);
      owner != nullptr && is_recovering(*owner) && owner->recovery().backup() == text_of(*backup)) {
    v1::Recovery& recovery = *edit.changes.put(*owner).mutable_recovery();
    recovery.set_state(word::kFailed);
    recovery.set_error("it was cancelled");
    return {};
  }
  if (is_verifying(*backup)) {
    end_verification(edit.changes.put(*backup), "it was cancelled", edit.world.now);
    return {};
  }
  if (backup->state() == word::kCompleted)
    return fail(ErrorCode::kRefused, "the backup {} is completed; `backup delete` removes it",
                text_of(*backup));
  if (is_unfinished(*backup)) end_task(edit.changes.put(*backup), word::kCancelled);
  return {};
}

Result<void> delete_backup(const Edit& edit, const std::string& volume, const std::string& name) {
  const v1::Backup* backup = edit.world.records.backup_named(volume, name);
  if (backup != nullptr && backup->state() != word::kDeleting)
    end_task(edit.changes.put(*backup), word::kDeleting);
  return {};
}

Result<void> request_verification(const Edit& edit, const std::string& volume, const std::string& name) {
  const v1::Backup& backup = *TRY(find_restorable(edit.world.records, volume, name));
  if (is_verifying(backup)) return {};
  v1::Verification& verification = *edit.changes.put(backup).mutable_verification() = {};
  verification.set_state(word::kPending);
  *verification.mutable_requested() = stamp_of(edit.world.now);
  return {};
}

Result<void> recover_volume(const Edit& edit, const std::string& volume, const std::string& backup,
                            const v1::RecoverRequest& request) {
  const Records& records = edit.world.records;
  const v1::Backup& source = *TRY(find_restorable(records, volume, backup));
  const v1::Volume* found = records.volume_named(volume);
  if (found == nullptr) {
    return fail(ErrorCode::kNotFound,
                "volume {0} not found; `drover volume create {0} --from {1}` makes it anew", volume,
                text_of(source));
  }
  if (is_recovering(*found) && found->recovery().backup() == text_of(source)) return {};
  TRY(check_may_recover(*found));
  if (!request.rate().empty()) TRY(parse_rate("rate", request.rate()));
  v1::Volume& successor =
      edit.changes.put(TRY(new_volume(edit, request_for_successor(*found, source, request))));
  successor.set_hidden(true);
  successor.mutable_bookkeeping()->set_predecessor_id(found->id());

  v1::Recovery& recovery = *edit.changes.put(*found).mutable_recovery() = {};
  recovery.set_backup(text_of(source));
  recovery.set_state(word::kPending);
  recovery.set_successor_id(successor.id());
  if (!is_backup_of(source, *found)) {
    recovery.set_warning(printable(
        fmt::format("{} is a backup of another volume named {}, with the id {:.8}; this one has the id {:.8}",
                    text_of(source), volume, source.volume_id(), found->id())));
  }
  return {};
}

}  // namespace drover
