#include "tests/cluster/model_images.h"

#include "sparse/base/size.h"

namespace drover {

using namespace std::chrono_literals;

void ModelImages::prepare(const v1::ImagePrepareRequest& request) {
  const bool is_download = !request.url().empty();
  copies_.try_emplace(request.name(), is_download, world_.fabric.strikes(3),
                      is_download ? monotonic_now() + world_.runtime.random_time(2s) : kNever);
}

Result<void> ModelImages::send(const v1::ImageSendRequest& request, const std::stop_token& stop) {
  TRY(sleep_until(monotonic_now() + 2ms + world_.runtime.random_time(1s), stop));
  if (!is_ready(request.name())) return fail(ErrorCode::kNotFound, "the sender has no copy");
  auto& theirs = world_.images.at(request.receiver())->copies_;
  if (!theirs.contains(request.name())) return fail(ErrorCode::kUnavailable, "nothing receives there");
  Copy& copy = theirs.at(request.name());
  copy.ends_at = std::min(copy.ends_at, monotonic_now());
  return {};
}

void ModelImages::drop_unfinished() {
  std::erase_if(copies_, [this](const auto& each) { return !is_ready(each.first); });
}

std::optional<v1::ImageCopy> ModelImages::copy_of(const std::string& id) const {
  if (!copies_.contains(id)) return std::nullopt;
  const Copy& copy = copies_.at(id);
  v1::ImageCopy told;
  if (monotonic_now() < copy.ends_at) {
    if (!copy.is_download) told.set_receiver(host_);
  } else if (copy.will_fail) {
    told.set_state(v1::ImageCopy::FAILED);
    told.set_error("it was cut off");
  } else {
    told.set_state(v1::ImageCopy::READY);
    told.mutable_facts()->set_size(kMiB);
    told.mutable_facts()->set_digest(id);
  }
  return told;
}

bool ModelImages::is_ready(const std::string& id) const {
  return copy_of(id).value_or(v1::ImageCopy{}).state() == v1::ImageCopy::READY;
}

std::vector<std::string> ModelImages::ids() const {
  std::vector<std::string> ids;
  ids.reserve(copies_.size());
  for (const auto& [id, copy] : copies_) ids.push_back(id);
  return ids;
}

}  // namespace drover
