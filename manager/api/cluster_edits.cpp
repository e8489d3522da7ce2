// Requests about nodes, images and settings.

#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/model/names.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"
#include "sparse/net/address.h"

namespace drover {
namespace {

constexpr std::size_t kSha256Digits = 64;
constexpr std::size_t kMaxUrlBytes = 4096;
constexpr std::uint32_t kMostTransfersPerNode = 1000;

Result<void> check_url(const std::string& url) {
  const std::string lower = to_lower(url);
  if (url.size() > kMaxUrlBytes)
    return fail(ErrorCode::kInvalid, "url: it is past the limit of {} bytes", kMaxUrlBytes);
  if ((lower.starts_with("http://") || lower.starts_with("https://")) && printable(url) == url) return {};
  return fail(ErrorCode::kInvalid, "url: {} is not an http or https URL", quote(url));
}

}  // namespace

Result<std::string> create_image(const Edit& edit, const v1::CreateImageRequest& request) {
  TRY(check_record_name(request.name()).while_doing("name"));
  if (!request.url().empty()) TRY(check_url(request.url()));
  const std::string checksum = to_lower(trim(request.checksum()));
  if (!checksum.empty() && (checksum.size() != kSha256Digits ||
                            checksum.find_first_not_of("0123456789abcdef") != std::string::npos))
    return fail(ErrorCode::kInvalid, "checksum: {} is not a SHA-256 in hexadecimal", quote(checksum));
  if (const v1::Image* existing = edit.world.records.image_named(request.name())) {
    if (existing->state() != word::kFailed) {
      if (checksum.empty() ? existing->url() == request.url() : existing->checksum() == checksum)
        return existing->id();
      return fail(ErrorCode::kExists, "name: the image {} already exists, with other content",
                  request.name());
    }
    // Under its old id, the volumes that wait for it get it.
    if (!existing->assigned_nodes().empty())
      return fail(ErrorCode::kUnavailable, "the failed image {} is being cleared away; try again",
                  request.name());
  }
  const v1::Image* failed = edit.world.records.image_named(request.name());
  v1::Image image;
  image.set_name(request.name());
  image.set_id(failed != nullptr ? failed->id() : random_name(request.name()));
  image.set_state(word::kPending);
  image.set_url(request.url());
  image.set_checksum(checksum);
  image.set_token(random_uuid());
  *image.mutable_created() = stamp_of(edit.world.now);
  return edit.changes.put(image).id();
}

Result<void> delete_image(const Edit& edit, const std::string& name) {
  if (const v1::Image* image = edit.world.records.image_named(name))
    edit.changes.put(*image).set_state(word::kDeleting);
  return {};
}

Result<void> register_node(const Edit& edit, const v1::RegisterNodeRequest& request) {
  TRY(check_record_name(request.name()).while_doing("name"));
  TRY(check_record_name(request.disk_id()).while_doing("diskId"));
  if (!request.zone().empty()) TRY(check_record_name(request.zone()).while_doing("zone"));
  const HostPort address = TRY(parse_host_port(request.address()).while_doing("address"));
  const v1::Node* known = find_in(edit.world.records.nodes, request.name());
  if (known != nullptr && known->disk_id() != request.disk_id() && !edit.world.is_gone(request.name())) {
    return fail(ErrorCode::kExists, "name: the node {} is already served from another data directory, at {}",
                request.name(), known->address());
  }
  v1::Node node = known != nullptr ? *known : v1::Node{};
  node.set_name(request.name());
  node.set_address(address.text());
  node.set_zone(request.zone());
  node.set_disk_id(request.disk_id());
  edit.changes.put(node);
  return {};
}

Result<void> update_node(const Edit& edit, const std::string& name, const v1::UpdateNodeRequest& request) {
  const v1::Node* node = find_in(edit.world.records.nodes, name);
  if (node == nullptr) return not_found("node", name);
  if (request.has_draining()) edit.changes.put(*node).set_draining(request.draining());
  return {};
}

Result<void> delete_node(const Edit& edit, const std::string& name) {
  if (!edit.world.is_gone(name))
    return fail(ErrorCode::kRefused, "{} is not down: drain it, and stop its agent first", name);
  edit.changes.nodes[name] = std::nullopt;
  return {};
}

Result<void> update_settings(const Edit& edit, const v1::Settings& request) {
  v1::Settings& settings = edit.changes.settings.emplace(edit.world.records.settings);
  settings.MergeFrom(request);
  settings.set_rebuild_clones(to_lower(trim(settings.rebuild_clones())));
  TRY(check_count("clonesPerNode", settings.clones_per_node(), 1, kMostTransfersPerNode));
  TRY(check_count("rebuildsPerNode", settings.rebuilds_per_node(), 1, kMostTransfersPerNode));
  TRY(check_count("defaultReplicas", settings.default_replicas(), 1, kMostReplicas));
  TRY(check_count("overProvisioningPercent", settings.over_provisioning_percent(), 0, 100'000));
  TRY(check_count("sourceWaitSeconds", settings.source_wait_seconds(), 1, 3600));
  TRY(check_count("backupsPerVolume", settings.backups_per_volume(), 1, 10'000));
  TRY(check_count("backupsPerNode", settings.backups_per_node(), 1, kMostTransfersPerNode));
  TRY(check_count("backupWaitSeconds", settings.backup_wait_seconds(), 1, 1'000'000));
  if (settings.rebuild_clones() == word::kAtOnce || settings.rebuild_clones() == word::kOnAttach) return {};
  return fail(ErrorCode::kInvalid, "rebuildClones: {} is not at-once or on-attach",
              quote(settings.rebuild_clones()));
}

}  // namespace drover
