// Checking a new volume.

#include "manager/api/clone_creation.h"
#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "sparse/base/random.h"
#include "sparse/base/range.h"

namespace drover {
namespace {

// What a clone takes from its source is left empty.
Result<v1::Volume> as_asked(const v1::CreateVolumeRequest& request, const v1::Settings& settings) {
  v1::Volume volume;
  TRY(check_record_name(request.name()).while_doing("name"));
  volume.set_name(request.name());
  TRY(take_clone_fields(request, volume));
  if (!request.size().empty()) volume.set_size(TRY(parse_volume_size(request.size())));
  if (request.has_number_of_replicas()) {
    TRY(check_count("numberOfReplicas", request.number_of_replicas(), 1, kMaxReplicas));
    volume.set_number_of_replicas(request.number_of_replicas());
  } else if (request.data_source().empty()) {
    volume.set_number_of_replicas(settings.default_replicas());
  }
  if (!request.backing_image().empty())
    TRY(check_record_name(request.backing_image()).while_doing("backingImage"));
  volume.set_backing_image(request.backing_image());
  volume.set_thick(request.thick());
  volume.set_freeze_for_snapshots(request.freeze_for_snapshots());
  volume.set_longest_grace_seconds(request.longest_grace_seconds());
  TRY(check_label_map(request.labels()));
  *volume.mutable_labels() = request.labels();
  if (request.import_ticket().empty()) return volume;
  TRY(check_record_name(request.import_ticket()).while_doing("importTicket"));
  if (!request.backing_image().empty()) return fail(ErrorCode::kInvalid, "backingImage: an import has none");
  return volume;
}

Result<void> check_is_repeat(const v1::Volume& existing, const v1::Volume& asked,
                             const std::string& import_ticket) {
  if (existing.deleting())
    return fail(ErrorCode::kRefused, "name: the volume {} is being deleted", existing.name());
  if (import_ticket.empty() ? existing.importing() : find_ticket(existing, import_ticket) == nullptr)
    return fail(ErrorCode::kExists, "name: the volume {} already exists", existing.name());
  const bool inherits_image = !asked.data_source().empty() && asked.backing_image().empty();
  for (const auto& [field, is_same] :
       {std::pair{"dataSource", asked.data_source() == existing.data_source()},
        std::pair{"size", asked.size() == 0 || asked.size() == existing.size()},
        std::pair{"numberOfReplicas", asked.number_of_replicas() == 0 || is_shallow(asked) ||
                                          asked.number_of_replicas() == existing.number_of_replicas()},
        std::pair{"backingImage", inherits_image || asked.backing_image() == existing.backing_image()},
        std::pair{"cloneMode", asked.clone_mode() == existing.clone_mode()},
        std::pair{"cloneRate", asked.clone_rate() == existing.clone_rate()},
        std::pair{"cloneRetries", asked.clone_retries() == existing.clone_retries()},
        std::pair{"cloneSlice", asked.clone_slice() == existing.clone_slice()},
        std::pair{"manualFlatten",
                  asked.clone_mode() != word::kLazy || asked.manual_flatten() == existing.manual_flatten()},
        std::pair{"thick", asked.thick() == existing.thick()},
        std::pair{"freezeForSnapshots", asked.freeze_for_snapshots() == existing.freeze_for_snapshots()},
        std::pair{"longestGraceSeconds", asked.longest_grace_seconds() == existing.longest_grace_seconds()},
        std::pair{"labels", are_same_labels(asked.labels(), existing.labels())}}) {
    if (!is_same)
      return fail(ErrorCode::kExists, "{0}: the volume {1} already exists, and differs in {0}", field,
                  existing.name());
  }
  return {};
}

Result<void> lay_on_image(const Records& records, v1::Volume& volume) {
  const v1::Image* image = records.image_named(volume.backing_image());
  if (image == nullptr) return not_found("image", volume.backing_image()).while_doing("backingImage");
  if (image->state() == word::kFailed)
    return fail(ErrorCode::kRefused, "backingImage: the image {} has failed: {}", image->name(),
                image->error());
  if (volume.size() == 0) volume.set_size(round_up(image->size(), kBlockBytes));
  if (volume.size() < image->size())
    return fail(ErrorCode::kRefused, "size: {} bytes is smaller than the image's {}", volume.size(),
                image->size());
  volume.mutable_bookkeeping()->set_image_id(image->id());
  return {};
}

}  // namespace

Result<v1::Volume> new_volume(const Edit& edit, const v1::CreateVolumeRequest& request) {
  const Records& records = edit.world.records;
  v1::Volume volume = TRY(as_asked(request, records.settings));
  volume.set_id(random_uuid());
  if (!volume.data_source().empty()) {
    TRY(inherit_from_source(edit, volume));
  } else if (!volume.backing_image().empty()) {
    TRY(lay_on_image(records, volume));
  }
  if (volume.size() == 0) return fail(ErrorCode::kInvalid, "size: it is required until the image is ready");
  volume.set_current_size(volume.size());
  volume.set_state(word::kDetached);
  volume.set_robustness(word::kUnknown);
  *volume.mutable_created() = stamp_of(edit.world.now);
  volume.mutable_clone_status();  // Clients find it there, also if it is empty.
  volume.mutable_bookkeeping()->set_settled(true);
  if (!request.import_ticket().empty()) {
    volume.set_importing(true);
    v1::Ticket& ticket = *volume.add_tickets();
    ticket.set_id(request.import_ticket());
    ticket.set_type(word::kImport);
    *ticket.mutable_renewed() = volume.created();
  }
  return volume;
}

Result<std::string> create_volume(const Edit& edit, const v1::CreateVolumeRequest& request) {
  const v1::Volume asked = TRY(as_asked(request, edit.world.records.settings));
  if (asked.size() == 0 && asked.data_source().empty() && asked.backing_image().empty())
    return fail(ErrorCode::kInvalid, "size: it is required");
  const v1::Volume* existing = edit.world.records.volume_named(asked.name());
  if (existing == nullptr) return edit.changes.put(TRY(new_volume(edit, request))).id();
  TRY(check_is_repeat(*existing, asked, request.import_ticket()));
  return existing->id();
}

}  // namespace drover
