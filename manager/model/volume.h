#pragma once

#include <optional>
#include <set>
#include <string>
#include <tuple>
#include <vector>

#include "manager/messages/searches.h"
#include "manager/messages/wall_time.h"
#include "manager/model/attachment.h"
#include "manager/model/operation.h"
#include "manager/model/snapshot.h"

namespace drover {

using record::CloneMode;
using record::Robustness;

// A volume's record with its child records, which change together in one transaction.
struct Volume {
  const std::string& name() const { return spec.name(); }
  // As it is asked for. The status has the size that it has reached.
  std::uint64_t size() const;
  bool is_deleting() const { return spec.deleting() || status.abandoned(); }
  // With the requests that no reconciler has seen yet.
  VolumePhase::Value phase() const;
  // The volume whose recovery it is being built for, or nothing.
  const std::string& predecessor_id() const;
  const auto& replicas() const { return status.replicas(); }

  // The latest of each kind.
  template <class Self>
  static auto operations_of(Self& self) {
    return std::tie(self.clone, self.flatten, self.revert, self.recovery, self.expansion, self.scrub,
                    self.salvage, self.adoption, self.handover);
  }
  template <class Self, class Visit>
  static void for_each_operation(Self& self, Visit visit) {
    std::apply([&visit](auto&... operations) { (visit(operations), ...); }, operations_of(self));
  }

  bool operator==(const Volume& other) const;

  std::string id;
  record::VolumeSpec spec;
  record::VolumeStatus status;
  // Both in the order of their creation.
  std::vector<Snapshot> snapshots;
  std::vector<Attachment> attachments;
  Clone clone;
  Flatten flatten;
  Revert revert;
  Recovery recovery;
  Expansion expansion;
  Scrub scrub;
  Salvage salvage;
  Adoption adoption;
  Handover handover;
};

// What a request says of a new volume.
struct VolumeDeclaration {
  std::string id;
  record::VolumeSpec spec;
  // It is a clone if this has a data source.
  record::CloneSpec clone;
  std::optional<record::AdoptionSpec> adoption;
};

// With the status that a volume of its kind begins in.
Volume declare(const VolumeDeclaration& declared);

inline const Snapshot* find_snapshot(const Volume& volume, const std::string& name) {
  return find_by(volume.snapshots, name, &Snapshot::name);
}

inline const Attachment* find_attachment(const Volume& volume, const std::string& id) {
  return find_by(volume.attachments, id, &Attachment::id);
}

// It is a clone that has not completed, whether or not it still may.
bool lacks_content(const Volume& volume);
// Its clone is waiting, running, or to be tried again. Until then its source is pinned.
bool is_cloning(const Volume& volume);
// It is a reference to a snapshot, and has no replicas.
inline bool is_shallow(const Volume& volume) { return volume.spec.clone_mode() == CloneMode::SHALLOW; }
inline bool is_linked(const Volume& volume) { return volume.spec.clone_mode() == CloneMode::LINKED; }
// Its clone copies no data before it completes, so all its replicas are made at once.
inline bool is_instant(const Volume& volume) {
  return is_linked(volume) || volume.spec.clone_mode() == CloneMode::LAZY;
}
// It reads from a snapshot elsewhere, or has layers that it has not made its own.
inline bool relies_on_source(const Volume& volume) {
  return volume.status.has_origin() || volume.status.clone_depth() > 0;
}
inline bool is_restore(const Volume& volume) { return volume.clone.spec.data_source().starts_with("bk://"); }

inline bool is_flattening(const Volume& volume) { return volume.flatten.phase() == OperationPhase::PENDING; }
inline bool is_scrubbing(const Volume& volume) { return volume.scrub.phase() == OperationPhase::PENDING; }
inline bool is_salvaging(const Volume& volume) { return volume.salvage.phase() == OperationPhase::PENDING; }
inline bool is_handing_over(const Volume& volume) {
  return volume.handover.phase() == OperationPhase::PENDING;
}
bool is_recovering(const Volume& volume);
bool is_reverting(const Volume& volume);
bool is_expanding(const Volume& volume);
// Replicas that stay where they are need no waiting for.
inline bool awaits_adoption(const Volume& volume) {
  return !volume.adoption.spec.directory().empty() && volume.adoption.phase() != OperationPhase::COMPLETED;
}
inline bool is_import_in_doubt(const Volume& volume) {
  return volume.spec.importing() && volume.status.import_in_doubt();
}
bool has_pending_snapshot(const Volume& volume);
// It is to be taken, and a filesystem that it wants frozen may be mounted.
bool needs_freeze(const Volume& volume, const Snapshot& snapshot);

// A client or some work needs it attached.
inline bool is_wanted(const Volume& volume) {
  return !volume.attachments.empty() || !volume.status.holds().empty();
}
bool needs_endpoint(const Volume& volume);
// A front end may be waiting whenever it is not served.
bool has_guest(const Volume& volume);
// That of `volume map` or `volume mount`, or null.
inline const Attachment* find_mount(const Volume& volume) {
  return find_by(volume.attachments, AttachmentType::MOUNT, &Attachment::type);
}
// The ids of the attachments that have a front end. Each is a client that the controller can cut off.
std::set<std::string> wanted_clients(const Volume& volume);
// The node that an attachment insists on, or nothing.
std::string pinned_node(const Volume& volume);
// Whether it needs the replicas of the volume `id` to be running.
bool needs_running(const Volume& volume, const std::string& id);

bool have_layer_in_common(const Volume& left, const Volume& right);
// The disk space of a replica that shares nothing.
inline std::uint64_t full_size(const Volume& volume) {
  return volume.status.actual_size() + volume.status.shared_size();
}

// It holds all of the volume, and is reachable.
bool is_usable(const record::Replica& replica);
inline bool is_rebuilding(const record::Replica& replica) {
  return replica.rebuild().phase() == RebuildPhase::RUNNING;
}

// As snap://VOLUME/SNAPSHOT or bk://VOLUME/BACKUP.
std::string text_of(const record::Origin& origin);

// The specs of operations, for requests and for the reconcilers that start one by themselves.
record::RevertSpec revert_to(const std::string& snapshot, WallTime now);
record::ExpansionSpec expansion_to(std::uint64_t size, WallTime now);
record::ScrubSpec scrub_at(WallTime now);

}  // namespace drover
