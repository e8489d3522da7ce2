#include "manager/model/volume.h"

#include "manager/messages/names.h"
#include "manager/model/part_names.h"

namespace drover {
namespace {

void begin_clone(Volume& volume, const record::CloneSpec& spec) {
  volume.clone = Clone{spec};
  volume.clone.status.set_snapshot_id(spec.snapshot_id());
  // The reference is all that there is to a shallow volume.
  if (!is_shallow(volume)) return;
  volume.clone.end(ClonePhase::COMPLETED);
  volume.clone.status.set_progress(100);
  volume.status.set_initialized(true);
}

void begin_adoption(Volume& volume, const record::AdoptionSpec& spec) {
  volume.adoption = Adoption{spec};
  volume.status.set_settled(false);
  if (spec.directory().empty()) {
    // The reconciler takes the orphans in, as it does for an outdated record.
    volume.adoption.end(OperationPhase::COMPLETED);
    volume.status.set_initialized(true);
    volume.status.set_outdated(true);
    return;
  }
  record::Replica& replica = *volume.status.add_replicas();
  replica.set_name(name_part(volume, kReplicaPart, 1).text());
  replica.set_node(spec.node());
  volume.status.set_replicas_made(1);
}

}  // namespace

std::uint64_t Volume::size() const { return is_expanding(*this) ? expansion.spec.size() : status.size(); }

VolumePhase::Value Volume::phase() const {
  if (is_deleting()) return VolumePhase::DELETING;
  const bool is_attached = status.phase() == VolumePhase::ATTACHED;
  const bool is_served = !status.endpoint().empty();
  for (const Attachment& each : attachments) {
    if (each.status.phase() == AttachmentPhase::PENDING &&
        (!is_attached || (each.needs_endpoint() && !is_served)))
      return VolumePhase::ATTACHING;
  }
  return is_attached && is_served && !needs_endpoint(*this) ? VolumePhase::DETACHING : status.phase();
}

const std::string& Volume::predecessor_id() const {
  return (status.took_over() ? record::VolumeSpec::default_instance() : spec).predecessor_id();
}

bool Volume::operator==(const Volume& other) const {
  return id == other.id && are_equal(status, other.status) && are_equal(spec, other.spec) &&
         attachments == other.attachments && operations_of(*this) == operations_of(other) &&
         snapshots == other.snapshots;
}

Volume declare(const VolumeDeclaration& declared) {
  Volume volume{.id = declared.id, .spec = declared.spec};
  volume.status.set_size(volume.spec.size());
  volume.status.set_settled(true);
  volume.status.set_hidden(!volume.predecessor_id().empty());
  if (volume.spec.has_origin()) *volume.status.mutable_origin() = volume.spec.origin();
  if (!declared.clone.data_source().empty()) begin_clone(volume, declared.clone);
  if (declared.adoption) begin_adoption(volume, *declared.adoption);
  return volume;
}

bool lacks_content(const Volume& volume) {
  return volume.clone.exists() && volume.clone.phase() != ClonePhase::COMPLETED;
}

bool is_cloning(const Volume& volume) {
  return lacks_content(volume) && !volume.is_deleting() && volume.clone.phase() != ClonePhase::FAILED;
}

bool is_recovering(const Volume& volume) {
  return volume.recovery.phase() == OperationPhase::PENDING && !volume.recovery.spec.cancelled();
}

bool is_reverting(const Volume& volume) {
  return volume.revert.phase() == RevertPhase::PENDING || volume.revert.phase() == RevertPhase::STARTED;
}

bool is_expanding(const Volume& volume) {
  return volume.expansion.phase() == OperationPhase::PENDING &&
         volume.status.size() < volume.expansion.spec.size();
}

bool has_pending_snapshot(const Volume& volume) {
  return std::ranges::any_of(volume.snapshots, &Snapshot::is_pending);
}

bool needs_freeze(const Volume& volume, const Snapshot& snapshot) {
  const auto may_have_unsynced_writes = [&](const Attachment& each) {
    if (each.spec.read_only()) return false;
    if (each.type() == AttachmentType::MOUNT) return each.status.has_guest();
    return each.type() == AttachmentType::CSI && snapshot.spec.freeze() &&
           (each.status.has_guest() || !volume.status.endpoint().empty());
  };
  return snapshot.is_pending() && std::ranges::any_of(volume.attachments, may_have_unsynced_writes);
}

bool has_guest(const Volume& volume) {
  return std::ranges::any_of(volume.attachments,
                             [](const Attachment& each) { return each.status.has_guest(); });
}

bool needs_endpoint(const Volume& volume) {
  return std::ranges::any_of(volume.attachments, &Attachment::needs_endpoint);
}

std::set<std::string> wanted_clients(const Volume& volume) {
  std::set<std::string> clients;
  for (const Attachment& each : volume.attachments) {
    if (each.has_front_end()) clients.insert(each.id());
  }
  return clients;
}

std::string pinned_node(const Volume& volume) {
  for (const Attachment& each : volume.attachments) {
    if (!each.spec.node().empty()) return each.spec.node();
  }
  return "";
}

bool needs_running(const Volume& volume, const std::string& id) {
  const auto may_borrow = [&id](const record::Replica& each) {
    return is_rebuilding(each) && each.rebuild().neighbour_id() == id;
  };
  return (volume.clone.spec.source_id() == id && is_cloning(volume)) ||
         (volume.status.origin().volume_id() == id && is_wanted(volume)) ||
         std::ranges::any_of(volume.replicas(), may_borrow);
}

bool have_layer_in_common(const Volume& left, const Volume& right) {
  return std::ranges::any_of(left.status.shared_layers(), [&right](const std::string& layer) {
    return std::ranges::binary_search(right.status.shared_layers(), layer);
  });
}

bool is_usable(const record::Replica& replica) {
  return replica.current() && !replica.has_failed_at() && !replica.removing();
}

std::string text_of(const record::Origin& origin) {
  return DataSource{origin.volume(), origin.snapshot(), origin.backup()}.text();
}

record::RevertSpec revert_to(const std::string& snapshot, WallTime now) {
  record::RevertSpec spec;
  spec.set_snapshot(snapshot);
  *spec.mutable_requested() = stamp_of(now);
  return spec;
}

record::ExpansionSpec expansion_to(std::uint64_t size, WallTime now) {
  record::ExpansionSpec spec;
  spec.set_size(size);
  *spec.mutable_requested() = stamp_of(now);
  return spec;
}

record::ScrubSpec scrub_at(WallTime now) {
  record::ScrubSpec spec;
  *spec.mutable_requested() = stamp_of(now);
  return spec;
}

}  // namespace drover
