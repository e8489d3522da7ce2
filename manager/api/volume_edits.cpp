// Requests about a volume that exists.

#include "engine/device/names.h"
#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "manager/model/sentences.h"
#include "manager/reconcile/scheduler.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

Result<void> check_not_deleting(const Volume& volume) {
  if (!volume.is_deleting()) return {};
  return fail(ErrorCode::kRefused, "the volume {} is being deleted", volume.name());
}

Result<void> check_room_to_grow(const World& world, const Volume& volume, std::uint64_t added_bytes,
                                std::uint64_t added_data_bytes) {
  const Reason obstacle = obstacle_to_growth(world, volume, added_bytes, added_data_bytes);
  return is_given(obstacle) ? Error{ErrorCode::kNoSpace, sentence_of(obstacle)} : Result<void>{};
}

}  // namespace

Result<void> check_cloned(const Volume& volume) {
  const record::CloneStatus& clone = volume.clone.status;
  if (!lacks_content(volume)) return {};
  if (clone.phase() == ClonePhase::FAILED || clone.phase() == ClonePhase::BACKING_OFF) {
    return fail(ErrorCode::kRefused, "the clone into {} has failed{}: {}", volume.name(),
                clone.phase() == ClonePhase::FAILED ? "" : ", and will be tried again",
                sentence_of(clone.error()));
  }
  return fail(ErrorCode::kRefused, "the clone into {} is not completed: it is at {}%{}{}", volume.name(),
              clone.progress(), is_given(volume.status.reason()) ? "; " : "",
              sentence_of(volume.status.reason()));
}

Result<void> check_has_content(const Volume& volume) {
  TRY(check_not_deleting(volume));
  if (is_import_in_doubt(volume))
    return fail(ErrorCode::kRefused, "the volume {}: {}", volume.name(),
                sentence_of(because(Reason::IMPORT_IN_DOUBT, volume.name())));
  if (volume.spec.importing())
    return fail(ErrorCode::kRefused, "the volume {} is still being imported", volume.name());
  if (awaits_adoption(volume))
    return fail(ErrorCode::kRefused, "the volume {} is not adopted yet: {}", volume.name(),
                sentence_of(volume.status.reason()));
  if (is_recovering(volume))
    return fail(ErrorCode::kRefused, "the volume {} is being recovered from {}", volume.name(),
                volume.recovery.spec.backup());
  return check_cloned(volume);
}

Result<void> check_not_shallow(const Volume& volume, std::string_view action) {
  if (!is_shallow(volume)) return {};
  return fail(ErrorCode::kRefused,
              "the volume {} is shallow, a read-only reference to {}, so it cannot {}; a clone of it can",
              volume.name(), text_of(volume.status.origin()), action);
}

Result<void> update_volume(const World& world, const VolumeEdit& volume,
                           const v1::UpdateVolumeRequest& request) {
  TRY(check_not_deleting(*volume));
  if (!request.ticket().empty() && find_attachment(*volume, request.ticket()) == nullptr)
    return fail(ErrorCode::kRefused, "ticket: the volume {} has no ticket {}", volume->name(),
                quote(request.ticket()));
  if (request.has_number_of_replicas()) {
    TRY(check_not_shallow(*volume, "have replicas"));
    TRY(check_count("numberOfReplicas", request.number_of_replicas(), 1, kMaxReplicas));
    volume.spec().set_number_of_replicas(request.number_of_replicas());
  }
  if (request.has_formatting()) volume.spec().set_formatting(request.formatting());
  if (request.size().empty()) return {};
  const std::uint64_t size = TRY(parse_volume_size(request.size()));
  if (size == volume->size()) return {};
  if (size < volume->size())
    return fail(ErrorCode::kRefused, "size: {} bytes is smaller than the volume's {}, and it cannot shrink",
                size, volume->size());
  TRY(check_has_content(*volume));
  TRY(check_not_shallow(*volume, "be expanded"));
  const std::uint64_t added = size - volume->size();
  TRY(check_room_to_grow(world, *volume, added, volume->spec.thick() ? added : 0).while_doing("size"));
  volume.start<Expansion>(expansion_to(size, world.now));
  return {};
}

Result<void> finish_import(const World& /*world*/, const VolumeEdit& volume,
                           const v1::TicketRequest& request) {
  if (!volume->spec.importing()) return {};
  TRY(check_not_deleting(*volume));
  if (find_attachment(*volume, request.ticket()) == nullptr)
    return fail(ErrorCode::kRefused, "ticket: {} is not the import's", quote(request.ticket()));
  volume.spec().set_importing(false);
  volume.remove_attachment(request.ticket());
  return {};
}

Result<void> flatten_volume(const World& world, const VolumeEdit& volume, const v1::FlattenRequest& request) {
  const std::uint64_t rate =
      request.rate().empty() ? volume->clone.spec.rate() : TRY(parse_rate("rate", request.rate()));
  TRY(check_has_content(*volume));
  TRY(check_not_shallow(*volume, "be flattened"));
  if (!relies_on_source(*volume)) return {};
  const bool is_new = !is_flattening(*volume);
  if (is_new) {
    // Layers may hide each other, so they give no more than the volume's size.
    const std::uint64_t copied =
        request.one_level() ? 0 : std::min(volume->status.shared_size(), volume->size());
    if (copied > 0) TRY(check_room_to_grow(world, *volume, 0, copied));
    volume.start<Flatten>({});
  }
  record::FlattenSpec& spec = volume.amend<Flatten>();
  spec.set_requested(true);
  // A lazy clone's base is its one level.
  spec.set_level(std::max(request.one_level() ? volume->status.nearest_level() : kEveryLevel, spec.level()));
  if (is_new || !request.rate().empty()) spec.set_rate(rate);
  return {};
}

Result<void> scrub_volume(const World& world, const VolumeEdit& volume, const v1::Nothing& /*request*/) {
  TRY(check_has_content(*volume));
  TRY(check_not_shallow(*volume, "be scrubbed"));
  if (!is_scrubbing(*volume)) volume.start<Scrub>(scrub_at(world.now));
  return {};
}

Result<void> salvage_volume(const World& world, const VolumeEdit& volume, const v1::Nothing& /*request*/) {
  TRY(check_cloned(*volume));
  TRY(check_not_shallow(*volume, "be salvaged"));
  if (volume->status.robustness() != Robustness::FAULTED) return {};
  const auto is_down = [&world](const record::Replica& each) { return world.is_gone(each.node()); };
  if (!volume->replicas().empty() && std::ranges::all_of(volume->replicas(), is_down))
    return fail(ErrorCode::kRefused, "the nodes of all replicas of {} are down; bring one back first",
                volume->name());
  record::SalvageSpec spec;
  *spec.mutable_requested() = stamp_of(world.now);
  volume.start<Salvage>(spec);
  return {};
}

Result<void> delete_volume(const Edit& edit, const std::string& name, bool force) {
  const Volume* found = edit.world.records.volume_named(name);
  if (found == nullptr) return {};
  if (const Attachment* user = find_by(found->attachments, AttachmentType::CSI, &Attachment::type);
      user != nullptr && !force)
    return fail(ErrorCode::kRefused, "the volume {} is in use through CSI, by the ticket {}", name,
                user->id());
  if (!force) TRY(check_not_mounted(*found));
  const VolumeEdit volume = edit.changes.edit(*found);
  volume.spec().set_deleting(true);
  volume.remove_attachments();
  for (const Volume* earlier : edit.world.records.volumes_by(By::kName, name)) {
    for (const Snapshot& snapshot : earlier->snapshots) {
      if (snapshot.status.inherited())
        edit.changes.edit(*earlier).snapshot(snapshot.name()).set_deleting(true);
    }
  }
  return {};
}

}  // namespace drover
