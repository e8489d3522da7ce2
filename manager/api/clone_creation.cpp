// What is particular to a new volume that has a source: its mode, and pinning the source in the same
// transaction.
#include "manager/api/clone_creation.h"

#include "engine/device/names.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "manager/model/backup_target.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr std::uint32_t kDefaultCloneRetries = 10;
constexpr std::uint32_t kMaxCloneRetries = 1000;

Result<void> take_lazy_fields(const v1::CreateVolumeRequest& request, v1::Volume& volume) {
  if (volume.clone_mode() != word::kLazy) {
    if (request.clone_slice().empty() && !request.manual_flatten()) return {};
    return fail(ErrorCode::kInvalid, "{}: it needs the cloneMode lazy",
                request.manual_flatten() ? "manualFlatten" : "cloneSlice");
  }
  volume.set_manual_flatten(request.manual_flatten());
  volume.set_clone_slice(request.clone_slice().empty()
                             ? kDefaultSliceBytes
                             : TRY(parse_size(request.clone_slice()).while_doing("cloneSlice")));
  return check_slice(volume.clone_slice()).while_doing("cloneSlice");
}

Result<PinnedSource> pin_live_volume(const Edit& edit, const v1::Volume& source, v1::Volume& volume) {
  const Records& records = edit.world.records;
  if (source.deleting()) TRY(check_has_content(source));
  if (is_shallow(source)) return snapshot_behind(records, source);
  if (is_shallow(volume)) {
    return fail(ErrorCode::kRefused,
                "a shallow volume refers to a snapshot, and {0} is a volume that may change; take one, and "
                "name it as snap://{0}/SNAPSHOT",
                source.name());
  }
  const std::string plain = "clone-" + volume.name();
  const std::string name = records.holder_of(source.name(), plain) == nullptr
                               ? plain
                               : fmt::format("{}-{:.8}", plain, volume.id());
  TRY(add_pending_snapshot(edit.world, edit.changes.put(source), name))->set_owner(volume.id());
  volume.mutable_clone_status()->set_snapshot(name);
  return PinnedSource{source, nullptr};
}

Result<PinnedSource> pin_source(const Edit& edit, const DataSource& named, v1::Volume& volume) {
  if (!named.is_live()) return find_source_snapshot(edit.world.records, named.volume, named.snapshot);
  const v1::Volume* source = edit.world.records.volume_named(named.volume);
  if (source == nullptr) return not_found("volume", named.volume);
  return pin_live_volume(edit, *source, volume);
}

Result<void> fit_source(v1::Volume& volume, std::uint64_t size) {
  if (volume.size() == 0) volume.set_size(size);
  if (volume.size() >= size) return {};
  return fail(ErrorCode::kRefused, "size: {} bytes is smaller than the source's {}", volume.size(), size);
}

Result<void> inherit_from_backup(const Records& records, const DataSource& named, v1::Volume& volume) {
  if (volume.clone_mode() != word::kFullCopy && volume.clone_mode() != word::kLazy)
    return fail(ErrorCode::kInvalid, "cloneMode: a backup is restored as full-copy or lazy, not {}",
                volume.clone_mode());
  if (!volume.backing_image().empty())
    return fail(ErrorCode::kRefused, "backingImage: a backup has the image's data in it, and needs none");
  const v1::Backup& backup =
      *TRY(find_restorable(records, named.volume, named.backup).while_doing("dataSource"));
  TRY(fit_source(volume, backup.size()));
  if (volume.number_of_replicas() == 0) volume.set_number_of_replicas(records.settings.default_replicas());
  v1::CloneStatus& clone = *volume.mutable_clone_status();
  clone.set_source_volume(backup.volume());
  clone.set_source_id(backup.id());
  clone.set_stage(word::kCloning);
  clone.set_snapshot(fmt::format("restored-{}", backup.name()));
  if (volume.clone_mode() != word::kLazy) return {};
  v1::Origin& origin = *volume.mutable_origin();
  origin.set_volume(backup.volume());
  origin.set_backup_id(backup.id());
  origin.set_backup(backup.name());
  return {};
}

// The volume's own record is the reference, so no count can go wrong.
void refer_to(const v1::Volume& source, v1::Volume& volume) {
  if (volume.clone_mode() == word::kLinked && source.has_origin()) {
    // It shares a base that is still arriving.
    *volume.mutable_origin() = source.origin();
    volume.set_manual_flatten(!is_flattening(source));
  }
  if (volume.clone_mode() != word::kLazy && !is_shallow(volume)) return;
  v1::CloneStatus& clone = *volume.mutable_clone_status();
  v1::Origin& origin = *volume.mutable_origin();
  origin.set_volume_id(source.id());
  origin.set_volume(source.name());
  origin.set_snapshot(clone.snapshot());
  if (!is_shallow(volume)) return;
  volume.set_number_of_replicas(source.number_of_replicas());
  volume.mutable_bookkeeping()->set_initialized(true);
  clone.set_state(word::kCompleted);
  clone.set_stage(word::kMetadataInstalled);
  clone.set_progress(100);
}

}  // namespace

Result<PinnedSource> snapshot_behind(const Records& records, const v1::Volume& shallow) {
  const v1::Volume* holder = find_in(records.volumes, shallow.origin().volume_id());
  const v1::Snapshot* snapshot =
      holder == nullptr ? nullptr : find_snapshot(*holder, shallow.origin().snapshot());
  if (snapshot == nullptr) return not_found("snapshot", shallow.origin().snapshot());
  return PinnedSource{*holder, snapshot};
}

Result<PinnedSource> find_source_snapshot(const Records& records, const std::string& volume,
                                          const std::string& name) {
  const v1::Volume* source = records.holder_of(volume, name);
  if (source == nullptr && records.volume_named(volume) == nullptr) return not_found("volume", volume);
  const v1::Snapshot* snapshot = source == nullptr ? nullptr : find_snapshot(*source, name);
  if (snapshot == nullptr || snapshot->state() == word::kDeleting ||
      (source->deleting() && !snapshot->keep()))
    return not_found("snapshot", name);
  if (is_taken(*snapshot)) return PinnedSource{*source, snapshot};
  return fail(ErrorCode::kRefused, "the snapshot {} is not ready: it is {}", snapshot->name(),
              snapshot->state());
}

Result<const v1::Backup*> find_restorable(const Records& records, const std::string& volume,
                                          const std::string& name) {
  TRY(check_has_target(records.backup_target));
  const v1::Backup* backup = records.backup_named(volume, name);
  if (backup == nullptr || backup->state() == word::kDeleting)
    return not_found("backup", DataSource{volume, "", name}.text());
  if (backup->state() == word::kCompleted) return backup;
  return fail(ErrorCode::kRefused, "the backup {} cannot be restored: it is {}{}{}", text_of(*backup),
              backup->state(), backup->error().empty() ? "" : ": ", backup->error());
}

Result<void> take_clone_fields(const v1::CreateVolumeRequest& request, v1::Volume& volume) {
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
  volume.set_data_source(TRY(parse_data_source(request.data_source()).while_doing("dataSource")).text());
  volume.set_clone_mode(request.clone_mode().empty()
                            ? word::kFullCopy
                            : TRY(parse_clone_mode(request.clone_mode()).while_doing("cloneMode")));
  if (request.thick() && (volume.clone_mode() == word::kLinked || is_shallow(volume)))
    return fail(ErrorCode::kInvalid, "thick: a {} clone shares its source's space, so it must be thin",
                volume.clone_mode());
  TRY(take_lazy_fields(request, volume));
  if (!request.clone_rate().empty())
    volume.set_clone_rate(TRY(parse_rate("cloneRate", request.clone_rate())));
  volume.set_clone_retries(request.has_clone_retries() ? request.clone_retries() : kDefaultCloneRetries);
  return check_count("cloneRetries", volume.clone_retries(), 0, kMaxCloneRetries);
}

Result<void> inherit_from_source(const Edit& edit, v1::Volume& volume) {
  const DataSource named = TRY(parse_data_source(volume.data_source()));
  if (!named.backup.empty()) return inherit_from_backup(edit.world.records, named, volume);
  const auto [source, snapshot] = TRY(pin_source(edit, named, volume).while_doing("dataSource"));
  v1::CloneStatus& clone = *volume.mutable_clone_status();
  clone.set_source_volume(source.name());
  clone.set_source_id(source.id());
  clone.set_stage(word::kCloning);
  if (snapshot != nullptr) {
    clone.set_snapshot(snapshot->name());
    clone.set_snapshot_id(snapshot->id());
  }
  const std::uint64_t size = snapshot != nullptr ? snapshot->size() : source.size();
  TRY(fit_source(volume, size));
  if (volume.size() > size && is_shallow(volume))
    return fail(ErrorCode::kRefused, "size: a shallow volume has its snapshot's, which is {} bytes", size);
  if (volume.number_of_replicas() == 0) volume.set_number_of_replicas(source.number_of_replicas());
  if (!volume.backing_image().empty() && volume.backing_image() != source.backing_image()) {
    return fail(ErrorCode::kRefused, "backingImage: a clone has its source's, which is {}",
                source.backing_image().empty() ? "none" : source.backing_image());
  }
  volume.set_backing_image(source.backing_image());
  volume.mutable_bookkeeping()->set_image_id(source.bookkeeping().image_id());
  refer_to(source, volume);
  return {};
}

}  // namespace drover
