// Requests about who uses a volume, and where it is served.
#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "manager/messages/words.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::size_t kMaxTickets = 256;

// Two filesystems on one volume would damage it.
bool is_for_device(AttachmentType::Value type) {
  return type == AttachmentType::CSI || type == AttachmentType::MOUNT;
}

// Moving the controller would cut its clients off.
Result<void> check_may_pin(const World& world, const Volume& volume, const std::string& node) {
  if (!world.records.nodes.contains(node)) return not_found("node", node);
  std::string holder = pinned_node(volume);
  if (holder == node) return {};
  if (holder.empty() && !volume.attachments.empty()) holder = volume.status.controller().node();
  if (!holder.empty() && holder != node)
    return fail(ErrorCode::kRefused, "the volume {} is attached on {}; detach it first, or move it",
                volume.name(), holder);
  return world.is_gone(node) ? fail(ErrorCode::kRefused, "{} is down", node) : Result<void>{};
}

Result<record::AttachmentSpec> as_asked(const v1::AttachRequest& request, WallTime now) {
  const std::string word = request.type().empty() ? word::kUser : to_lower(request.type());
  const std::optional<AttachmentType::Value> type = parse_word<AttachmentType::Value>(word);
  if (!type)
    return fail(ErrorCode::kInvalid, "type: {} is not user, csi, connect, mount, import or export",
                quote(word));
  record::AttachmentSpec spec;
  spec.set_id(request.ticket().empty() ? word : request.ticket());
  TRY(check_record_name(spec.id(), kMaxDerivedNameBytes).while_doing("ticket"));
  spec.set_type(*type);
  spec.set_client(request.client());
  spec.set_shared(request.shared());
  spec.set_read_only(request.read_only());
  *spec.mutable_requested() = stamp_of(now);
  return spec;
}

Result<void> check_may_add(const Volume& volume, const record::AttachmentSpec& asked) {
  if (asked.type() == AttachmentType::IMPORT)
    return fail(ErrorCode::kRefused, "ticket: the import's ticket has lapsed");
  // A deleted volume's kept snapshots may still be read.
  if (asked.type() != AttachmentType::EXPORT || !volume.status.hidden()) TRY(check_has_content(volume));
  for (const Attachment& other : volume.attachments) {
    if (!is_for_device(asked.type()) || !is_for_device(other.type()) ||
        (other.spec.shared() && asked.shared()))
      continue;
    if (other.type() == AttachmentType::MOUNT)
      return fail(ErrorCode::kRefused,
                  "the volume {0} is mapped or mounted on {1}; unmount it there, or if that host is lost run "
                  "`drover volume detach {0} --force`",
                  volume.name(), printable(other.spec.client()));
    return fail(ErrorCode::kRefused, "the volume {} is in use on the node {}", volume.name(),
                other.spec.client());
  }
  if (volume.attachments.size() < kMaxTickets) return {};
  return fail(ErrorCode::kRefused, "ticket: the volume is at its limit of {} tickets", kMaxTickets);
}

// A guest that comes back after another has written would write from a stale cache.
Result<void> note_new_writer(const VolumeEdit& volume, const record::AttachmentSpec& asked, bool resumes) {
  if (asked.read_only() || asked.type() == AttachmentType::EXPORT) return {};
  if (resumes && volume->spec.resumable_ticket() != asked.id())
    return fail(ErrorCode::kRefused, "ticket: {} is gone, and the volume may have been written since",
                asked.id());
  volume.spec().set_resumable_ticket(asked.type() == AttachmentType::CONNECT ? asked.id() : "");
  return {};
}

// Empty if any will do.
Result<std::string> node_to_pin(const World& world, const Volume& volume, const std::string& node) {
  const Result<void> may_pin = node.empty() ? Result<void>{} : check_may_pin(world, volume, node);
  if (may_pin) return node;
  // A shallow volume's one endpoint serves any number of nodes.
  if (is_shallow(volume) && may_pin.error().code() == ErrorCode::kRefused) return std::string{};
  return may_pin.error().while_doing("node");
}

Result<void> start_handover(const World& world, const VolumeEdit& volume, record::HandoverSpec spec) {
  TRY(check_has_content(*volume));
  const record::HandoverSpec& running = volume->handover.spec;
  if (!is_handing_over(*volume)) {
    *spec.mutable_requested() = stamp_of(world.now);
    volume.start<Handover>(spec);
    return {};
  }
  if (running.node() != spec.node() || running.restart() != spec.restart())
    return fail(ErrorCode::kRefused, "the volume {} is being {}; try again after that", volume->name(),
                running.restart() ? "restarted" : "moved");
  if (spec.force()) volume.amend<Handover>().set_force(true);
  return {};
}

}  // namespace

Result<void> check_not_mounted(const Volume& volume) {
  const Attachment* mount = find_mount(volume);
  if (mount == nullptr) return {};
  return fail(ErrorCode::kRefused,
              "the volume {} is mapped or mounted on {}; unmount it there, or pass --force", volume.name(),
              printable(mount->spec.client()));
}

void remove_attachments_of(const VolumeEdit& volume, AttachmentType::Value type) {
  while (const Attachment* found = find_by(volume->attachments, type, &Attachment::type))
    volume.remove_attachment(std::string{found->id()});
}

Result<void> attach_volume(const World& world, const VolumeEdit& volume, const v1::AttachRequest& request) {
  const record::AttachmentSpec asked = TRY(as_asked(request, world.now));
  const std::string node = TRY(node_to_pin(world, *volume, request.node()));
  const Attachment* known = find_attachment(*volume, asked.id());
  if (known == nullptr) TRY(check_may_add(*volume, asked));
  if (known == nullptr) TRY(note_new_writer(volume, asked, request.resume()));
  record::AttachmentSpec spec = known == nullptr ? asked : known->spec;
  if (spec.type() != asked.type() || spec.shared() != asked.shared() || spec.read_only() != asked.read_only())
    return fail(ErrorCode::kExists, "ticket: {} already exists, for another kind of use", spec.id());
  // What a user may write is no remains of an mkfs.
  if (spec.type() == AttachmentType::USER || spec.type() == AttachmentType::CONNECT)
    volume.spec().set_formatting(false);
  if (!node.empty()) spec.set_node(node);
  if (spec.type() == AttachmentType::IMPORT || spec.type() == AttachmentType::EXPORT ||
      spec.type() == AttachmentType::CONNECT)
    *spec.mutable_renewed() = asked.requested();
  // The record may be from before a restart, so a reconciler has to look again before the client trusts it.
  const bool is_renewal = known != nullptr && !has_unconfirmed_controller(world, *volume);
  if (!is_renewal) *spec.mutable_requested() = asked.requested();
  is_renewal ? volume.attachment(spec.id()) = spec : volume.add_attachment(spec);
  return {};
}

Result<void> detach_volume(const World& /*world*/, const VolumeEdit& volume,
                           const v1::TicketRequest& request) {
  const std::string ticket = request.ticket().empty() ? word::kUser : request.ticket();
  const Attachment* named = find_attachment(*volume, ticket);
  const bool means_mount = named == nullptr ? ticket == word::kUser : named->type() == AttachmentType::MOUNT;
  if (means_mount && !request.force()) TRY(check_not_mounted(*volume));
  volume.remove_attachment(ticket);
  if (ticket == volume->spec.resumable_ticket() || request.force()) volume.spec().clear_resumable_ticket();
  if (!request.force() || ticket != word::kUser) return {};
  remove_attachments_of(volume, AttachmentType::MOUNT);
  remove_attachments_of(volume, AttachmentType::CONNECT);
  return {};
}

Result<void> move_volume(const World& world, const VolumeEdit& volume, const v1::MoveRequest& request) {
  const std::string& node = request.node();
  if (node.empty()) return fail(ErrorCode::kInvalid, "node: it is required");
  if (!world.records.nodes.contains(node)) return not_found("node", node).while_doing("node");
  if (!is_wanted(*volume))
    return fail(ErrorCode::kRefused,
                "the volume {} is not attached, so it has no controller; `drover volume attach --node` "
                "starts one there",
                volume->name());
  if (node != volume->status.controller().node() && (world.is_gone(node) || world.is_draining(node)))
    return fail(ErrorCode::kRefused, "node: {} is {}", node, world.is_gone(node) ? "down" : "being drained");
  record::HandoverSpec spec;
  spec.set_node(node);
  spec.set_force(request.force());
  return start_handover(world, volume, spec);
}

Result<void> restart_volume(const World& world, const VolumeEdit& volume, const v1::RestartRequest& request) {
  record::HandoverSpec spec;
  spec.set_restart(true);
  spec.set_force(request.force());
  return start_handover(world, volume, spec);
}

}  // namespace drover
