#include "engine/device/names.h"
#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// Which of the two came first would be left to chance.
Result<void> check_not_reverting(const Volume& volume) {
  if (!is_reverting(volume)) return {};
  return fail(ErrorCode::kRefused, "the volume {} is being reverted; try again after that", volume.name());
}

// To answer with one that came with the volume would tell the caller that today's content is in a snapshot.
Result<void> check_is_its_own(const Volume& volume, const Snapshot& snapshot) {
  const bool is_from_source = snapshot.name() == volume.clone.spec.snapshot();
  if (snapshot.spec.requested() || !snapshot.spec.owner().empty() ||
      !(is_from_source || volume.adoption.exists()))
    return {};
  return fail(
      ErrorCode::kExists,
      "name: the volume {} already has a snapshot {}, which it inherited from {}; choose another name, or "
      "delete that one first",
      volume.name(), snapshot.name(),
      is_from_source ? volume.clone.spec.data_source() : "its adopted replicas");
}

}  // namespace

Result<record::SnapshotSpec*> add_pending_snapshot(const World& world, const VolumeEdit& volume,
                                                   const std::string& name) {
  TRY(check_has_content(*volume));
  TRY(check_not_shallow(*volume, "have snapshots"));
  TRY(check_not_reverting(*volume));
  // One of the same name has failed, and is replaced.
  if (find_snapshot(*volume, name) == nullptr &&
      std::cmp_greater_equal(volume->snapshots.size(), kDefaultSnapshotLimit))
    return fail(ErrorCode::kRefused, "the volume {} is at its limit of {} snapshots", volume->name(),
                kDefaultSnapshotLimit);
  record::SnapshotSpec& spec = volume.add_snapshot(name);
  spec.set_freeze(volume->spec.freeze_for_snapshots());
  *spec.mutable_created() = stamp_of(world.now);
  return &spec;
}

Result<void> create_snapshot(const World& world, const VolumeEdit& volume,
                             const v1::CreateSnapshotRequest& request) {
  const std::string& name = request.name();
  TRY(check_record_name(name).while_doing("name"));
  TRY(check_snapshot_name(name).while_doing("name"));
  TRY(check_label_map(request.labels()));
  if (!request.ticket().empty() && find_attachment(*volume, request.ticket()) == nullptr)
    return not_found("ticket", request.ticket()).while_doing("ticket");
  if (const Volume* holder = world.records.holder_of(volume->name(), name)) {
    const Snapshot& existing = *find_snapshot(*holder, name);
    if (existing.is_deleting()) {
      const std::vector<const Volume*> readers = world.records.readers_of(*holder, name);
      return fail(
          ErrorCode::kRefused, "name: the snapshot {} is being deleted{}", name,
          readers.empty() ? "" : ", and keeps its name while " + readers.front()->name() + " reads from it");
    }
    if (holder->id != volume->id)
      return fail(ErrorCode::kExists, "name: an earlier volume {} has left a snapshot {}", volume->name(),
                  name);
    if (existing.phase() != SnapshotPhase::FAILED) {
      TRY(check_is_its_own(*volume, existing));
      if (existing.outlives_volume() == request.keep() && existing.spec.owner() == request.ticket() &&
          are_same_labels(existing.spec.labels(), request.labels()))
        return {};
      return fail(ErrorCode::kExists, "name: the snapshot {} already exists, with other settings", name);
    }
  }
  record::SnapshotSpec& spec = *TRY(add_pending_snapshot(world, volume, name));
  *spec.mutable_labels() = request.labels();
  spec.set_keep(request.keep());
  spec.set_requested(true);
  spec.set_freeze(spec.freeze() || request.freeze());
  spec.set_owner(request.ticket());
  return {};
}

Result<void> delete_snapshot(const Edit& edit, const std::string& volume, const std::string& name) {
  const Volume* holder = edit.world.records.holder_of(volume, name);
  if (holder == nullptr) return {};
  record::SnapshotSpec& spec = edit.changes.edit(*holder).snapshot(name);
  // One that was taken for a clone or an export goes when that ends.
  if (spec.owner().empty()) spec.set_deleting(true);
  return {};
}

Result<void> revert_volume(const World& world, const VolumeEdit& volume, const v1::RevertRequest& request) {
  TRY(check_has_content(*volume));
  const Snapshot* snapshot = find_snapshot(*volume, request.snapshot());
  const auto holds_it = [&request](const Volume* each) {
    return find_snapshot(*each, request.snapshot()) != nullptr;
  };
  if (snapshot == nullptr &&
      std::ranges::any_of(world.records.volumes_by(By::kName, volume->name()), holds_it)) {
    return fail(ErrorCode::kRefused,
                "snapshot: {} was taken before {} was recovered or made anew; clone it instead",
                quote(request.snapshot()), volume->name());
  }
  if (snapshot == nullptr || snapshot->phase() != SnapshotPhase::READY)
    return not_found("snapshot", request.snapshot()).while_doing("snapshot");
  if (is_reverting(*volume) && volume->revert.spec.snapshot() == request.snapshot()) return {};
  TRY(check_not_reverting(*volume));
  if (has_pending_snapshot(*volume))
    return fail(ErrorCode::kRefused, "a snapshot of {} is being taken; try again after that", volume->name());
  if (!request.force()) TRY(check_not_mounted(*volume));
  remove_attachments_of(volume, AttachmentType::MOUNT);
  // What the snapshot holds is no remains of an mkfs.
  volume.spec().set_formatting(false);
  volume.start<Revert>(revert_to(request.snapshot(), world.now));
  return {};
}

}  // namespace drover
