// Checking a new volume.

#include "manager/api/clone_creation.h"
#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "manager/model/sentences.h"
#include "sparse/base/random.h"
#include "sparse/base/range.h"

namespace drover {
namespace {

// What a clone takes from its source is left empty.
Result<VolumeDeclaration> as_asked(const v1::CreateVolumeRequest& request, const v1::Settings& settings) {
  VolumeDeclaration volume;
  TRY(check_record_name(request.name()).while_doing("name"));
  volume.spec.set_name(request.name());
  TRY(take_clone_fields(request, volume));
  if (!request.size().empty()) volume.spec.set_size(TRY(parse_volume_size(request.size())));
  if (request.has_number_of_replicas()) {
    TRY(check_count("numberOfReplicas", request.number_of_replicas(), 1, kMaxReplicas));
    volume.spec.set_number_of_replicas(request.number_of_replicas());
  } else if (request.data_source().empty()) {
    volume.spec.set_number_of_replicas(settings.default_replicas());
  }
  if (!request.backing_image().empty())
    TRY(check_record_name(request.backing_image()).while_doing("backingImage"));
  volume.spec.set_backing_image(request.backing_image());
  volume.spec.set_thick(request.thick());
  volume.spec.set_freeze_for_snapshots(request.freeze_for_snapshots());
  volume.spec.set_longest_grace_seconds(request.longest_grace_seconds());
  TRY(check_label_map(request.labels()));
  *volume.spec.mutable_labels() = request.labels();
  if (request.import_ticket().empty()) return volume;
  TRY(check_record_name(request.import_ticket()).while_doing("importTicket"));
  if (!request.backing_image().empty()) return fail(ErrorCode::kInvalid, "backingImage: an import has none");
  return volume;
}

Result<void> check_is_repeat(const Volume& existing, const VolumeDeclaration& asked,
                             const std::string& import_ticket) {
  if (existing.is_deleting())
    return fail(ErrorCode::kRefused, "name: the volume {} is being deleted", existing.name());
  if (import_ticket.empty() ? existing.spec.importing() : find_attachment(existing, import_ticket) == nullptr)
    return fail(ErrorCode::kExists, "name: the volume {} already exists", existing.name());
  const bool inherits_image = !asked.clone.data_source().empty() && asked.spec.backing_image().empty();
  for (const auto& [field, is_same] :
       {std::pair{"dataSource", asked.clone.data_source() == existing.clone.spec.data_source()},
        std::pair{"size", asked.spec.size() == 0 || asked.spec.size() == existing.size()},
        std::pair{"numberOfReplicas",
                  asked.spec.number_of_replicas() == 0 || asked.spec.clone_mode() == CloneMode::SHALLOW ||
                      asked.spec.number_of_replicas() == existing.spec.number_of_replicas()},
        std::pair{"backingImage",
                  inherits_image || asked.spec.backing_image() == existing.spec.backing_image()},
        std::pair{"cloneMode", asked.spec.clone_mode() == existing.spec.clone_mode()},
        std::pair{"cloneRate", asked.clone.rate() == existing.clone.spec.rate()},
        std::pair{"cloneRetries", asked.clone.retries() == existing.clone.spec.retries()},
        std::pair{"cloneSlice", asked.clone.slice() == existing.clone.spec.slice()},
        std::pair{"manualFlatten", asked.spec.clone_mode() != CloneMode::LAZY ||
                                       asked.spec.manual_flatten() == existing.spec.manual_flatten()},
        std::pair{"thick", asked.spec.thick() == existing.spec.thick()},
        std::pair{"freezeForSnapshots",
                  asked.spec.freeze_for_snapshots() == existing.spec.freeze_for_snapshots()},
        std::pair{"longestGraceSeconds",
                  asked.spec.longest_grace_seconds() == existing.spec.longest_grace_seconds()},
        std::pair{"labels", are_same_labels(asked.spec.labels(), existing.spec.labels())}}) {
    if (!is_same)
      return fail(ErrorCode::kExists, "{0}: the volume {1} already exists, and differs in {0}", field,
                  existing.name());
  }
  return {};
}

record::AttachmentSpec import_lease(const std::string& id, WallTime now) {
  record::AttachmentSpec spec;
  spec.set_id(id);
  spec.set_type(AttachmentType::IMPORT);
  *spec.mutable_requested() = *spec.mutable_renewed() = stamp_of(now);
  return spec;
}

Result<void> lay_on_image(const Records& records, VolumeDeclaration& volume) {
  const Image* image = records.image_named(volume.spec.backing_image());
  if (image == nullptr) return not_found("image", volume.spec.backing_image()).while_doing("backingImage");
  if (image->phase() == ImagePhase::FAILED)
    return fail(ErrorCode::kRefused, "backingImage: the image {} has failed: {}", image->name(),
                sentence_of(image->status.error()));
  if (volume.spec.size() == 0) volume.spec.set_size(round_up(image->status.size(), kBlockBytes));
  if (volume.spec.size() < image->status.size())
    return fail(ErrorCode::kRefused, "size: {} bytes is smaller than the image's {}", volume.spec.size(),
                image->status.size());
  volume.spec.set_image_id(image->id);
  return {};
}

}  // namespace

Result<VolumeDeclaration> new_volume(const Edit& edit, const v1::CreateVolumeRequest& request) {
  const Records& records = edit.world.records;
  VolumeDeclaration volume = TRY(as_asked(request, records.settings));
  volume.id = random_uuid();
  if (!volume.clone.data_source().empty()) {
    TRY(inherit_from_source(edit, volume));
  } else if (!volume.spec.backing_image().empty()) {
    TRY(lay_on_image(records, volume));
  }
  if (volume.spec.size() == 0)
    return fail(ErrorCode::kInvalid, "size: it is required until the image is ready");
  *volume.spec.mutable_created() = stamp_of(edit.world.now);
  volume.spec.set_importing(!request.import_ticket().empty());
  return volume;
}

Result<std::string> create_volume(const Edit& edit, const v1::CreateVolumeRequest& request) {
  const VolumeDeclaration asked = TRY(as_asked(request, edit.world.records.settings));
  if (asked.spec.size() == 0 && asked.clone.data_source().empty() && asked.spec.backing_image().empty())
    return fail(ErrorCode::kInvalid, "size: it is required");
  const Volume* existing = edit.world.records.volume_named(asked.spec.name());
  if (existing != nullptr) {
    TRY(check_is_repeat(*existing, asked, request.import_ticket()));
    return existing->id;
  }
  const Volume& volume = edit.changes.create(TRY(new_volume(edit, request)));
  if (volume.spec.importing())
    edit.changes.edit(volume).add_attachment(import_lease(request.import_ticket(), edit.world.now));
  return volume.id;
}

}  // namespace drover
