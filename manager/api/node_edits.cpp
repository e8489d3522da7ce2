#include "manager/api/node_edits.h"

#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "sparse/net/address.h"

namespace drover {
namespace {

bool is_own_directory(const record::Node& node, const v1::RegisterNodeRequest& request) {
  const bool does_not_count = request.disk_sequence() == 0;
  return node.disk_id() == request.disk_id() &&
         (does_not_count || request.disk_sequence() >= node.disk_sequence());
}

Error served_elsewhere(const record::Node& node) {
  return fail(ErrorCode::kExists, "name: the node {} is already served from another data directory, at {}",
              node.name(), node.address());
}

}  // namespace

Result<void> register_disk(const Edit& edit, const v1::RegisterNodeRequest& request, bool accepts_new_disk) {
  TRY(check_record_name(request.name()).while_doing("name"));
  TRY(check_record_name(request.disk_id()).while_doing("diskId"));
  if (!request.zone().empty()) TRY(check_record_name(request.zone()).while_doing("zone"));
  const HostPort address = TRY(parse_host_port(request.address()).while_doing("address"));
  const record::Node* known = find_in(edit.world.records.nodes, request.name());
  if (known != nullptr && !is_own_directory(*known, request)) {
    if (edit.world.is_ready(request.name())) return served_elsewhere(*known);
    const bool is_new_disk = known->disk_id() != request.disk_id();
    if (!is_new_disk || !accepts_new_disk) {
      edit.changes.put(*known).set_offered_disk_id(request.disk_id());
      return {};
    }
    if (!edit.world.is_gone(request.name())) return served_elsewhere(*known);
  }
  record::Node node = known != nullptr ? *known : record::Node{};
  node.set_name(request.name());
  node.set_address(address.text());
  node.set_zone(request.zone());
  if (node.disk_id() != request.disk_id()) node.clear_disk_sequence();
  node.set_disk_id(request.disk_id());
  node.set_disk_sequence(std::max(node.disk_sequence(), request.disk_sequence()));
  node.clear_offered_disk_id();
  edit.changes.put(node);
  return {};
}

Result<void> register_node(const Edit& edit, const v1::RegisterNodeRequest& request) {
  return register_disk(edit, request, edit.world.records.settings.accept_new_disks());
}

std::string why_not_accepted(const record::Node& node) {
  if (node.offered_disk_id() == node.disk_id()) {
    return fmt::format(
        "its agent runs on an older copy of its data directory, whose replicas may lack writes; start it on "
        "the "
        "original, or if that is lost run `drover node accept-disk {}`",
        node.name());
  }
  return fmt::format(
      "its agent runs on an empty or different data directory, as when the disk is not mounted; bring the "
      "disk "
      "back, or if this is a new one run `drover node accept-disk {}`",
      node.name());
}

Result<void> check_accepted(const Records& records, const v1::RegisterNodeRequest& request) {
  const record::Node* node = find_in(records.nodes, request.name());
  if (node == nullptr || is_own_directory(*node, request)) return {};
  return fail(ErrorCode::kExists, "the node {} stays unready: {}", node->name(), why_not_accepted(*node));
}

bool may_be_a_copy(const Records& records, const v1::RegisterNodeRequest& request) {
  const record::Node* node = find_in(records.nodes, request.name());
  const Result<HostPort> address = parse_host_port(request.address());
  return node != nullptr && address && node->address() != address->text() &&
         node->disk_id() == request.disk_id() && request.disk_sequence() <= node->disk_sequence();
}

Result<void> accept_disk(const Edit& edit, const std::string& name) {
  const record::Node* known = find_in(edit.world.records.nodes, name);
  if (known == nullptr) return not_found("node", name);
  if (edit.world.is_ready(name)) return {};
  if (known->offered_disk_id().empty())
    return fail(ErrorCode::kUnavailable,
                "no agent of {} has offered another data directory; start its agent first", name);
  record::Node& node = edit.changes.put(*known);
  node.set_disk_id(known->offered_disk_id());
  node.clear_disk_sequence();
  node.clear_offered_disk_id();
  return {};
}

Result<void> update_node(const Edit& edit, const std::string& name, const v1::UpdateNodeRequest& request) {
  const record::Node* node = find_in(edit.world.records.nodes, name);
  if (node == nullptr) return not_found("node", name);
  if (request.has_draining()) edit.changes.put(*node).set_draining(request.draining());
  return {};
}

Result<void> delete_node(const Edit& edit, const std::string& name) {
  if (!edit.world.is_gone(name))
    return fail(ErrorCode::kRefused, "{} is not down: drain it, and stop its agent first", name);
  // A data plane outlives its agent.
  if (const auto served = edit.world.records.volumes_by(By::kControllerNode, name); !served.empty())
    return fail(ErrorCode::kRefused,
                "the controller of {0} still runs on {1}; run `drover node drain {1}` first",
                served.front()->name(), name);
  edit.changes.remove<record::Node>(name);
  return {};
}

}  // namespace drover
