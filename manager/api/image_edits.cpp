// Requests about backing images.

#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "manager/messages/urls.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::size_t kSha256Digits = 64;

}  // namespace

Result<std::string> create_image(const Edit& edit, const v1::CreateImageRequest& request) {
  TRY(check_record_name(request.name()).while_doing("name"));
  if (!request.url().empty()) TRY(check_image_url(request.url()));
  const std::string checksum = to_lower(trim(request.checksum()));
  if (!checksum.empty() && (checksum.size() != kSha256Digits ||
                            checksum.find_first_not_of("0123456789abcdef") != std::string::npos))
    return fail(ErrorCode::kInvalid, "checksum: {} is not a SHA-256 in hexadecimal",
                quote_redacted(checksum));
  if (const Image* existing = edit.world.records.image_named(request.name())) {
    if (existing->phase() != ImagePhase::FAILED) {
      if (checksum.empty() ? is_same_resource(existing->spec.url(), request.url())
                           : existing->checksum() == checksum)
        return existing->id;
      return fail(ErrorCode::kExists, "name: the image {} already exists, with other content",
                  request.name());
    }
    // Under its old id, the volumes that wait for it get it.
    if (!existing->status.assigned_nodes().empty())
      return fail(ErrorCode::kUnavailable, "the failed image {} is being cleared away; try again",
                  request.name());
  }
  const Image* failed = edit.world.records.image_named(request.name());
  ImageDeclaration image{failed != nullptr ? failed->id : random_name(request.name())};
  image.spec.set_name(request.name());
  image.spec.set_url(request.url());
  image.spec.set_checksum(checksum);
  image.spec.set_token(random_uuid());
  *image.spec.mutable_created() = stamp_of(edit.world.now);
  return edit.changes.create(image).id;
}

Result<void> delete_image(const Edit& edit, const std::string& name) {
  if (const Image* image = edit.world.records.image_named(name)) edit.changes.edit(*image).set_deleting(true);
  return {};
}

}  // namespace drover
