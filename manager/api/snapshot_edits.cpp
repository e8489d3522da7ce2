#include "engine/device/names.h"
#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// Which of the two came first would be left to chance.
Result<void> check_not_reverting(const v1::Volume& volume) {
  if (!is_reverting(volume)) return {};
  return fail(ErrorCode::kRefused, "the volume {} is being reverted; try again after that", volume.name());
}

// To answer with one that came with the volume would tell the caller that today's content is in a snapshot.
Result<void> check_is_its_own(const v1::Volume& volume, const v1::Snapshot& snapshot) {
  const bool is_from_source = snapshot.name() == volume.clone_status().snapshot();
  if (snapshot.requested() || !snapshot.owner().empty() || !(is_from_source || volume.has_adoption()))
    return {};
  return fail(
      ErrorCode::kExists,
      "name: the volume {} already has a snapshot {}, which it inherited from {}; choose another name, or "
      "delete that one first",
      volume.name(), snapshot.name(), is_from_source ? volume.data_source() : "its adopted replicas");
}

}  // namespace

Result<v1::Snapshot*> add_pending_snapshot(const World& world, v1::Volume& volume, const std::string& name) {
  TRY(check_has_content(volume));
  TRY(check_not_shallow(volume, "have snapshots"));
  TRY(check_not_reverting(volume));
  if (std::cmp_greater_equal(volume.snapshots_size(), kDefaultSnapshotLimit))
    return fail(ErrorCode::kRefused, "the volume {} is at its limit of {} snapshots", volume.name(),
                kDefaultSnapshotLimit);
  v1::Snapshot* snapshot = volume.add_snapshots();
  snapshot->set_name(name);
  snapshot->set_volume(volume.name());
  snapshot->set_state(word::kPending);
  snapshot->set_freeze(volume.freeze_for_snapshots());
  *snapshot->mutable_created() = stamp_of(world.now);
  return snapshot;
}

Result<void> create_snapshot(const World& world, v1::Volume& volume,
                             const v1::CreateSnapshotRequest& request) {
  const std::string& name = request.name();
  TRY(check_record_name(name).while_doing("name"));
  TRY(check_snapshot_name(name).while_doing("name"));
  TRY(check_label_map(request.labels()));
  if (!request.ticket().empty() && find_ticket(volume, request.ticket()) == nullptr)
    return not_found("ticket", request.ticket()).while_doing("ticket");
  if (const v1::Volume* holder = world.records.holder_of(volume.name(), name)) {
    const v1::Snapshot& existing = *find_snapshot(*holder, name);
    if (existing.state() == word::kDeleting) {
      const std::vector<const v1::Volume*> readers = world.records.readers_of(*holder, name);
      return fail(
          ErrorCode::kRefused, "name: the snapshot {} is being deleted{}", name,
          readers.empty() ? "" : ", and keeps its name while " + readers.front()->name() + " reads from it");
    }
    if (holder->id() != volume.id())
      return fail(ErrorCode::kExists, "name: an earlier volume {} has left a snapshot {}", volume.name(),
                  name);
    if (existing.state() != word::kFailed) {
      TRY(check_is_its_own(volume, existing));
      if (existing.keep() == request.keep() && existing.owner() == request.ticket() &&
          are_same_labels(existing.labels(), request.labels()))
        return {};
      return fail(ErrorCode::kExists, "name: the snapshot {} already exists, with other settings", name);
    }
    erase_where(*volume.mutable_snapshots(),
                [&name](const v1::Snapshot& each) { return each.name() == name; });
  }
  v1::Snapshot& snapshot = *TRY(add_pending_snapshot(world, volume, name));
  *snapshot.mutable_labels() = request.labels();
  snapshot.set_keep(request.keep());
  snapshot.set_requested(true);
  snapshot.set_freeze(snapshot.freeze() || request.freeze());
  snapshot.set_owner(request.ticket());
  return {};
}

Result<void> delete_snapshot(const Edit& edit, const std::string& volume, const std::string& name) {
  const v1::Volume* holder = edit.world.records.holder_of(volume, name);
  if (holder == nullptr) return {};
  v1::Snapshot& snapshot =
      *find_by(*edit.changes.put(*holder).mutable_snapshots(), name, &v1::Snapshot::name);
  // One that was taken for a clone or an export goes when that ends.
  if (snapshot.owner().empty()) snapshot.set_state(word::kDeleting);
  return {};
}

Result<void> revert_volume(const World& world, v1::Volume& volume, const v1::RevertRequest& request) {
  TRY(check_has_content(volume));
  const v1::Snapshot* snapshot = find_snapshot(volume, request.snapshot());
  const auto holds_it = [&request](const v1::Volume* each) {
    return find_snapshot(*each, request.snapshot()) != nullptr;
  };
  if (snapshot == nullptr &&
      std::ranges::any_of(world.records.volumes_by(By::kName, volume.name()), holds_it)) {
    return fail(ErrorCode::kRefused,
                "snapshot: {} was taken before {} was recovered or made anew; clone it instead",
                quote(request.snapshot()), volume.name());
  }
  if (snapshot == nullptr || snapshot->state() != word::kReady)
    return not_found("snapshot", request.snapshot()).while_doing("snapshot");
  if (is_reverting(volume) && volume.revert().snapshot() == request.snapshot()) return {};
  TRY(check_not_reverting(volume));
  if (has_pending_snapshot(volume))
    return fail(ErrorCode::kRefused, "a snapshot of {} is being taken; try again after that", volume.name());
  // What the snapshot holds is no remains of an mkfs.
  volume.set_formatting(false);
  request_revert(volume, request.snapshot(), world.now);
  return {};
}

}  // namespace drover
