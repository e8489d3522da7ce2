// What is particular to a new volume that has a source: its mode, and pinning the source in the same
// transaction.
#include "manager/api/clone_creation.h"

#include "engine/device/names.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "manager/model/backup_target.h"
#include "manager/model/sentences.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr std::uint32_t kDefaultCloneRetries = 10;
constexpr std::uint32_t kMaxCloneRetries = 1000;

Result<void> take_lazy_fields(const v1::CreateVolumeRequest& request, VolumeDeclaration& volume) {
  if (volume.spec.clone_mode() != CloneMode::LAZY) {
    if (request.clone_slice().empty() && !request.manual_flatten()) return {};
    return fail(ErrorCode::kInvalid, "{}: it needs the cloneMode lazy",
                request.manual_flatten() ? "manualFlatten" : "cloneSlice");
  }
  volume.spec.set_manual_flatten(request.manual_flatten());
  volume.clone.set_slice(request.clone_slice().empty()
                             ? kDefaultSliceBytes
                             : TRY(parse_size(request.clone_slice()).while_doing("cloneSlice")));
  return check_slice(volume.clone.slice()).while_doing("cloneSlice");
}

Result<PinnedSource> pin_live_volume(const Edit& edit, const Volume& source, VolumeDeclaration& volume) {
  const Records& records = edit.world.records;
  if (source.is_deleting()) TRY(check_has_content(source));
  if (is_shallow(source)) return snapshot_behind(records, source);
  if (volume.spec.clone_mode() == CloneMode::SHALLOW) {
    return fail(ErrorCode::kRefused,
                "a shallow volume refers to a snapshot, and {0} is a volume that may change; take one, and "
                "name it as snap://{0}/SNAPSHOT",
                source.name());
  }
  const std::string plain = "clone-" + volume.spec.name();
  const std::string name =
      records.holder_of(source.name(), plain) == nullptr ? plain : fmt::format("{}-{:.8}", plain, volume.id);
  TRY(add_pending_snapshot(edit.world, edit.changes.edit(source), name))->set_owner(volume.id);
  volume.clone.set_snapshot(name);
  return PinnedSource{source, nullptr};
}

Result<PinnedSource> pin_source(const Edit& edit, const DataSource& named, VolumeDeclaration& volume) {
  if (!named.is_live()) return find_source_snapshot(edit.world.records, named.volume, named.snapshot);
  const Volume* source = edit.world.records.volume_named(named.volume);
  if (source == nullptr) return not_found("volume", named.volume);
  return pin_live_volume(edit, *source, volume);
}

Result<void> fit_source(VolumeDeclaration& volume, std::uint64_t size) {
  if (volume.spec.size() == 0) volume.spec.set_size(size);
  if (volume.spec.size() >= size) return {};
  return fail(ErrorCode::kRefused, "size: {} bytes is smaller than the source's {}", volume.spec.size(),
              size);
}

Result<void> inherit_from_backup(const Records& records, const DataSource& named, VolumeDeclaration& volume) {
  if (volume.spec.clone_mode() != CloneMode::FULL_COPY && volume.spec.clone_mode() != CloneMode::LAZY)
    return fail(ErrorCode::kInvalid, "cloneMode: a backup is restored as full-copy or lazy, not {}",
                word_of(volume.spec.clone_mode()));
  if (!volume.spec.backing_image().empty())
    return fail(ErrorCode::kRefused, "backingImage: a backup has the image's data in it, and needs none");
  const Backup& backup = *TRY(find_restorable(records, named.volume, named.backup).while_doing("dataSource"));
  TRY(fit_source(volume, backup.status.size()));
  if (volume.spec.number_of_replicas() == 0)
    volume.spec.set_number_of_replicas(records.settings.default_replicas());
  record::CloneSpec& clone = volume.clone;
  clone.set_source_volume(backup.spec.volume());
  clone.set_source_id(backup.id);
  clone.set_snapshot(fmt::format("restored-{}", backup.name()));
  if (volume.spec.clone_mode() != CloneMode::LAZY) return {};
  record::Origin& origin = *volume.spec.mutable_origin();
  origin.set_volume(backup.spec.volume());
  origin.set_backup_id(backup.id);
  origin.set_backup(backup.name());
  return {};
}

// The volume's own record is the reference, so no count can go wrong.
void refer_to(const Volume& source, VolumeDeclaration& volume) {
  if (volume.spec.clone_mode() == CloneMode::LINKED && source.status.has_origin()) {
    // It shares a base that is still arriving.
    *volume.spec.mutable_origin() = source.status.origin();
    volume.spec.set_manual_flatten(!is_flattening(source));
  }
  const bool is_reference = volume.spec.clone_mode() == CloneMode::SHALLOW;
  if (volume.spec.clone_mode() != CloneMode::LAZY && !is_reference) return;
  record::Origin& origin = *volume.spec.mutable_origin();
  origin.set_volume_id(source.id);
  origin.set_volume(source.name());
  origin.set_snapshot(volume.clone.snapshot());
  if (is_reference) volume.spec.set_number_of_replicas(source.spec.number_of_replicas());
}

}  // namespace

Result<PinnedSource> snapshot_behind(const Records& records, const Volume& shallow) {
  const Volume* holder = find_in(records.volumes, shallow.status.origin().volume_id());
  const Snapshot* snapshot =
      holder == nullptr ? nullptr : find_snapshot(*holder, shallow.status.origin().snapshot());
  if (snapshot == nullptr) return not_found("snapshot", shallow.status.origin().snapshot());
  return PinnedSource{*holder, snapshot};
}

Result<PinnedSource> find_source_snapshot(const Records& records, const std::string& volume,
                                          const std::string& name) {
  const Volume* source = records.holder_of(volume, name);
  if (source == nullptr && records.volume_named(volume) == nullptr) return not_found("volume", volume);
  const Snapshot* snapshot = source == nullptr ? nullptr : find_snapshot(*source, name);
  if (snapshot == nullptr || snapshot->phase() == SnapshotPhase::DELETING ||
      (source->is_deleting() && !snapshot->outlives_volume()))
    return not_found("snapshot", name);
  if (snapshot->is_taken()) return PinnedSource{*source, snapshot};
  return fail(ErrorCode::kRefused, "the snapshot {} is not ready: it is {}", snapshot->name(),
              word_of(snapshot->phase()));
}

Result<const Backup*> find_restorable(const Records& records, const std::string& volume,
                                      const std::string& name) {
  TRY(check_has_target(records.backup_target));
  const Backup* backup = records.backup_named(volume, name);
  if (backup == nullptr || backup->phase() == BackupPhase::DELETING)
    return not_found("backup", DataSource{volume, "", name}.text());
  if (backup->phase() == BackupPhase::COMPLETED) return backup;
  return fail(ErrorCode::kRefused, "the backup {} cannot be restored: it is {}{}{}", text_of(*backup),
              word_of(backup->phase()), is_given(backup->status.error()) ? ": " : "",
              sentence_of(backup->status.error()));
}

Result<void> take_clone_fields(const v1::CreateVolumeRequest& request, VolumeDeclaration& volume) {
  if (request.data_source().empty()) {
    for (const auto& [field, is_given] : {std::pair{"cloneMode", !request.clone_mode().empty()},
                                          std::pair{"cloneRate", !request.clone_rate().empty()},
                                          std::pair{"cloneRetries", request.has_clone_retries()},
                                          std::pair{"cloneSlice", !request.clone_slice().empty()},
                                          std::pair{"manualFlatten", request.manual_flatten()}}) {
      if (is_given) return fail(ErrorCode::kInvalid, "{}: it needs a dataSource", field);
    }
    return {};
  }
  if (!request.import_ticket().empty())
    return fail(ErrorCode::kInvalid, "importTicket: a clone is not imported");
  volume.clone.set_data_source(
      TRY(parse_data_source(request.data_source()).while_doing("dataSource")).text());
  const std::string mode = request.clone_mode().empty()
                               ? word::kFullCopy
                               : TRY(parse_clone_mode(request.clone_mode()).while_doing("cloneMode"));
  volume.spec.set_clone_mode(parse_word<CloneMode::Value>(mode).value_or(CloneMode::FULL_COPY));
  if (request.thick() &&
      (volume.spec.clone_mode() == CloneMode::LINKED || volume.spec.clone_mode() == CloneMode::SHALLOW))
    return fail(ErrorCode::kInvalid, "thick: a {} clone shares its source's space, so it must be thin",
                word_of(volume.spec.clone_mode()));
  TRY(take_lazy_fields(request, volume));
  if (!request.clone_rate().empty())
    volume.clone.set_rate(TRY(parse_rate("cloneRate", request.clone_rate())));
  volume.clone.set_retries(request.has_clone_retries() ? request.clone_retries() : kDefaultCloneRetries);
  return check_count("cloneRetries", volume.clone.retries(), 0, kMaxCloneRetries);
}

Result<void> inherit_from_source(const Edit& edit, VolumeDeclaration& volume) {
  const DataSource named = TRY(parse_data_source(volume.clone.data_source()));
  if (!named.backup.empty()) return inherit_from_backup(edit.world.records, named, volume);
  const auto [source, snapshot] = TRY(pin_source(edit, named, volume).while_doing("dataSource"));
  record::CloneSpec& clone = volume.clone;
  clone.set_source_volume(source.name());
  clone.set_source_id(source.id);
  if (snapshot != nullptr) {
    clone.set_snapshot(snapshot->name());
    clone.set_snapshot_id(snapshot->status.id());
  }
  const std::uint64_t size = snapshot != nullptr ? snapshot->status.size() : source.size();
  TRY(fit_source(volume, size));
  if (volume.spec.size() > size && volume.spec.clone_mode() == CloneMode::SHALLOW)
    return fail(ErrorCode::kRefused, "size: a shallow volume has its snapshot's, which is {} bytes", size);
  if (volume.spec.number_of_replicas() == 0)
    volume.spec.set_number_of_replicas(source.spec.number_of_replicas());
  if (!volume.spec.backing_image().empty() && volume.spec.backing_image() != source.spec.backing_image()) {
    return fail(ErrorCode::kRefused, "backingImage: a clone has its source's, which is {}",
                source.spec.backing_image().empty() ? "none" : source.spec.backing_image());
  }
  volume.spec.set_backing_image(source.spec.backing_image());
  volume.spec.set_image_id(source.spec.image_id());
  refer_to(source, volume);
  return {};
}

}  // namespace drover
