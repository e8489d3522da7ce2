// Requests about a volume that exists.

#include "engine/device/names.h"
#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "manager/reconcile/scheduler.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr int kMaxTickets = 256;

Result<void> check_not_deleting(const v1::Volume& volume) {
  if (!volume.deleting()) return {};
  return fail(ErrorCode::kRefused, "the volume {} is being deleted", volume.name());
}

// Moving the controller would cut its clients off.
Result<void> check_may_pin(const World& world, const v1::Volume& volume, const std::string& node) {
  if (!world.records.nodes.contains(node)) return not_found("node", node);
  std::string holder = pinned_node(volume);
  if (holder == node) return {};
  if (holder.empty() && !std::ranges::all_of(volume.tickets(), is_automatic)) holder = volume.engine().node();
  if (!holder.empty() && holder != node)
    return fail(ErrorCode::kRefused, "the volume {} is attached on {}; detach it first", volume.name(),
                holder);
  return world.is_gone(node) ? fail(ErrorCode::kRefused, "{} is down", node) : Result<void>{};
}

Result<v1::Ticket*> add_ticket(v1::Volume& volume, const std::string& id, const std::string& type,
                               const v1::AttachRequest& request) {
  if (type == word::kImport) return fail(ErrorCode::kRefused, "ticket: the import's ticket has lapsed");
  // A deleted volume's kept snapshots may still be read.
  if (type != word::kExport || !volume.hidden()) TRY(check_has_content(volume));
  for (const v1::Ticket& other : volume.tickets()) {
    if (type == word::kCsi && other.type() == type && !(other.shared() && request.shared()))
      return fail(ErrorCode::kRefused, "the volume {} is in use on the node {}", volume.name(),
                  other.client());
  }
  if (volume.tickets_size() - std::ranges::count_if(volume.tickets(), is_automatic) >= kMaxTickets)
    return fail(ErrorCode::kRefused, "ticket: the volume is at its limit of {} tickets", kMaxTickets);
  v1::Ticket* ticket = volume.add_tickets();
  ticket->set_id(id);
  ticket->set_type(type);
  ticket->set_client(request.client());
  ticket->set_shared(request.shared());
  ticket->set_read_only(request.read_only());
  return ticket;
}

void remove_ticket(v1::Volume& volume, const std::string& id) {
  erase_where(*volume.mutable_tickets(),
              [&id](const v1::Ticket& each) { return each.id() == id && !is_automatic(each); });
}

}  // namespace

Result<void> check_has_content(const v1::Volume& volume) {
  TRY(check_not_deleting(volume));
  if (volume.bookkeeping().import_in_doubt() && !volume.warnings().empty())
    return fail(ErrorCode::kRefused, "the volume {}: {}", volume.name(), volume.warnings(0));
  if (volume.importing())
    return fail(ErrorCode::kRefused, "the volume {} is still being imported", volume.name());
  if (volume.has_adoption() && volume.adoption().state() != word::kCompleted)
    return fail(ErrorCode::kRefused, "the volume {} is not adopted yet: {}", volume.name(), volume.reason());
  if (is_recovering(volume))
    return fail(ErrorCode::kRefused, "the volume {} is being recovered from {}", volume.name(),
                volume.recovery().backup());
  return check_cloned(volume);
}

Result<void> check_not_shallow(const v1::Volume& volume, std::string_view action) {
  if (!is_shallow(volume)) return {};
  return fail(ErrorCode::kRefused,
              "the volume {} is shallow, a read-only reference to {}, so it cannot {}; a clone of it can",
              volume.name(), text_of(volume.origin()), action);
}

Result<void> update_volume(const World& world, v1::Volume& volume, const v1::UpdateVolumeRequest& request) {
  TRY(check_not_deleting(volume));
  if (!request.ticket().empty() && find_ticket(volume, request.ticket()) == nullptr)
    return fail(ErrorCode::kRefused, "ticket: the volume {} has no ticket {}", volume.name(),
                quote(request.ticket()));
  if (request.has_number_of_replicas()) {
    TRY(check_not_shallow(volume, "have replicas"));
    TRY(check_count("numberOfReplicas", request.number_of_replicas(), 1, kMaxReplicas));
    volume.set_number_of_replicas(request.number_of_replicas());
  }
  if (request.has_formatting()) volume.set_formatting(request.formatting());
  if (request.size().empty()) return {};
  const std::uint64_t size = TRY(parse_volume_size(request.size()));
  if (size == volume.size()) return {};
  if (size < volume.size())
    return fail(ErrorCode::kRefused, "size: {} bytes is smaller than the volume's {}, and it cannot shrink",
                size, volume.size());
  TRY(check_has_content(volume));
  TRY(check_not_shallow(volume, "be expanded"));
  const std::uint64_t added = size - volume.size();
  TRY(check_room_to_grow(world, volume, added, volume.thick() ? added : 0).while_doing("size"));
  volume.set_size(size);
  volume.clear_expansion_error();
  *volume.mutable_bookkeeping()->mutable_expansion_requested() = stamp_of(world.now);
  return {};
}

Result<void> attach_volume(const World& world, v1::Volume& volume, const v1::AttachRequest& request) {
  const std::string type = request.type().empty() ? word::kUser : to_lower(request.type());
  const bool is_lease = type == word::kImport || type == word::kExport;
  if (!is_lease && type != word::kUser && type != word::kCsi)
    return fail(ErrorCode::kInvalid, "type: {} is not user, csi, import or export", quote(type));
  const std::string id = request.ticket().empty() ? type : request.ticket();
  TRY(check_record_name(id, kMaxDerivedNameBytes).while_doing("ticket"));
  std::string node = request.node();
  if (const Result<void> may_pin = node.empty() ? Result<void>{} : check_may_pin(world, volume, node);
      !may_pin) {
    // A shallow volume's one endpoint serves any number of nodes.
    if (!is_shallow(volume) || may_pin.error().code() != ErrorCode::kRefused)
      return may_pin.error().while_doing("node");
    node.clear();
  }
  v1::Ticket* ticket = find_by(*volume.mutable_tickets(), id, &v1::Ticket::id);
  if (ticket == nullptr) ticket = TRY(add_ticket(volume, id, type, request));
  if (ticket->type() != type || ticket->shared() != request.shared() ||
      ticket->read_only() != request.read_only())
    return fail(ErrorCode::kExists, "ticket: {} already exists, for another kind of use", id);
  // What a user may write is no remains of an mkfs.
  if (type == word::kUser) volume.set_formatting(false);
  if (!node.empty()) ticket->set_node(node);
  if (is_lease) *ticket->mutable_renewed() = stamp_of(world.now);
  // The record may be from before a restart. The next answer from the controller clears this.
  if (const v1::ProcessInfo* process = world.process(volume.engine().node(), volume.engine().name());
      volume.has_engine() && !volume.engine().has_troubled_since() &&
      (process == nullptr || process->state() != v1::ProcessInfo::RUNNING))
    *volume.mutable_engine()->mutable_troubled_since() = stamp_of(world.now);
  if (volume.deleting()) return {};
  if (volume.state() != word::kAttached || (needs_endpoint(*ticket) && volume.endpoint().empty()))
    volume.set_state(word::kAttaching);
  return {};
}

Result<void> detach_volume(const World& /*world*/, v1::Volume& volume, const v1::TicketRequest& request) {
  remove_ticket(volume, request.ticket().empty() ? word::kUser : request.ticket());
  if (volume.state() == word::kAttached && std::ranges::none_of(volume.tickets(), needs_endpoint) &&
      !volume.endpoint().empty())
    volume.set_state(word::kDetaching);
  return {};
}

Result<void> finish_import(const World& /*world*/, v1::Volume& volume, const v1::TicketRequest& request) {
  if (!volume.importing()) return {};
  TRY(check_not_deleting(volume));
  if (find_ticket(volume, request.ticket()) == nullptr)
    return fail(ErrorCode::kRefused, "ticket: {} is not the import's", quote(request.ticket()));
  volume.set_importing(false);
  remove_ticket(volume, request.ticket());
  return {};
}

Result<void> flatten_volume(const World& world, v1::Volume& volume, const v1::FlattenRequest& request) {
  const std::uint64_t rate =
      request.rate().empty() ? volume.clone_rate() : TRY(parse_rate("rate", request.rate()));
  TRY(check_has_content(volume));
  TRY(check_not_shallow(volume, "be flattened"));
  if (!relies_on_source(volume)) return {};
  // A lazy clone's base is its one level.
  const std::uint32_t level = request.one_level() ? volume.bookkeeping().nearest_level() : kEveryLevel;
  if (!is_flattening(volume)) {
    // Layers may hide each other, so they give no more than the volume's size.
    const std::uint64_t copied = request.one_level() ? 0 : std::min(volume.shared_size(), volume.size());
    if (copied > 0) TRY(check_room_to_grow(world, volume, 0, copied));
    request_flatten(volume);
  }
  volume.mutable_bookkeeping()->clear_lingering_since();
  v1::Flatten& flatten = *volume.mutable_flatten();
  flatten.set_level(std::max(level, flatten.level()));
  if (!request.rate().empty()) flatten.set_rate(rate);
  return {};
}

Result<void> scrub_volume(const World& world, v1::Volume& volume, const v1::Nothing& /*request*/) {
  TRY(check_has_content(volume));
  TRY(check_not_shallow(volume, "be scrubbed"));
  if (!is_scrubbing(volume)) request_scrub(volume, world.now);
  return {};
}

Result<void> salvage_volume(const World& world, v1::Volume& volume, const v1::Nothing& /*request*/) {
  TRY(check_cloned(volume));
  TRY(check_not_shallow(volume, "be salvaged"));
  if (volume.robustness() != word::kFaulted) return {};
  const auto is_down = [&world](const v1::Replica& each) { return world.is_gone(each.node()); };
  if (!volume.replicas().empty() && std::ranges::all_of(volume.replicas(), is_down))
    return fail(ErrorCode::kRefused, "the nodes of all replicas of {} are down; bring one back first",
                volume.name());
  *volume.mutable_bookkeeping()->mutable_salvage_requested() = stamp_of(world.now);
  return {};
}

Result<void> delete_volume(const Edit& edit, const std::string& name, bool force) {
  const v1::Volume* found = edit.world.records.volume_named(name);
  if (found == nullptr) return {};
  if (const v1::Ticket* user = find_by(found->tickets(), word::kCsi, &v1::Ticket::type);
      user != nullptr && !force)
    return fail(ErrorCode::kRefused, "the volume {} is in use through CSI, by the ticket {}", name,
                user->id());
  v1::Volume& volume = edit.changes.put(*found);
  volume.set_deleting(true);
  volume.set_state(word::kDeleting);
  erase_where(*volume.mutable_tickets(), std::not_fn(is_automatic));
  for (const v1::Volume* earlier : edit.world.records.volumes_by(By::kName, name)) {
    if (std::ranges::none_of(earlier->snapshots(), &v1::Snapshot::inherited)) continue;
    for (v1::Snapshot& snapshot : *edit.changes.put(*earlier).mutable_snapshots()) {
      if (snapshot.inherited()) snapshot.set_state(word::kDeleting);
    }
  }
  return {};
}

}  // namespace drover
