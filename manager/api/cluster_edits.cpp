// Requests about nodes and settings.

#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/model/names.h"
#include "sparse/base/text.h"
#include "sparse/net/address.h"

namespace drover {
namespace {

constexpr std::uint32_t kMostTransfersPerNode = 1000;

}  // namespace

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
