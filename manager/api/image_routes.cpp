#include "manager/api/api.h"
#include "manager/api/fields.h"
#include "manager/api/views.h"
#include "manager/messages/urls.h"

namespace drover {
namespace {

v1::Image without_secrets(const Image& stored) {
  v1::Image image = view_of(stored);
  image.clear_token();
  image.set_url(redact_url(image.url()));
  return image;
}

Result<v1::ImageList> list_images(const Api& api, Call& /*call*/) {
  v1::ImageList list;
  for (const ClusterState::View records = api.state.view(); const auto& [id, image] : records->images)
    *list.add_items() = without_secrets(*image);
  return list;
}

Result<v1::Image> get_image(const Api& api, Call& call) {
  const ClusterState::View records = api.state.view();
  const Image* found = records->image_named(call.names[0]);
  if (found == nullptr) return not_found("image", call.names[0]);
  return without_secrets(*found);
}

Result<v1::Image> post_image(const Api& api, Call& call, const v1::CreateImageRequest& request) {
  std::string id;
  const ClusterState::View records = TRY(api.apply([&](const Edit& edit) -> Result<void> {
    id = TRY(create_image(edit, request));
    call.created = edit.changes.has_changed<Image>(id);
    return {};
  }));
  const Image& stored = *records->images.at(id);
  v1::Image reply = without_secrets(stored);
  // The caller needs it for the upload.
  if (stored.spec.url().empty()) reply.set_token(stored.spec.token());
  return reply;
}

Result<v1::Nothing> remove_image(const Api& api, Call& call) {
  TRY(api.apply([&call](const Edit& edit) { return delete_image(edit, call.names[0]); }));
  return v1::Nothing{};
}

}  // namespace

std::vector<Route> image_routes(const Api& api) {
  const auto with_api = [&api](auto handler) { return std::bind_front(handler, std::cref(api)); };
  return {
      served_by<void>({"GET", "/v1/images", "listImages", "List the backing images"}, with_api(list_images)),
      served_by<v1::CreateImageRequest>(
          {"POST", "/v1/images", "createImage", "Download an image, or await its upload", {}, true},
          with_api(post_image)),
      served_by<void>({"GET", "/v1/images/{image}", "getImage", "Describe an image"}, with_api(get_image)),
      served_by<void>(
          {"DELETE", "/v1/images/{image}", "deleteImage", "Delete an image, once no volume lies on it"},
          with_api(remove_image)),
  };
}

}  // namespace drover
