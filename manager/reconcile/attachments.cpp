// Who wants a volume attached: its clients' attachments, and the holds of its own and other records' work.

#include "manager/messages/timeouts.h"
#include "manager/model/cluster_version.h"
#include "manager/reconcile/pass.h"

namespace drover {
namespace {

using record::Hold;

// An attach often follows a clone at once, and would have to start every process again.
constexpr Duration kLingering = std::chrono::seconds{1};

void lapse_leases(VolumePass& pass) {
  Volume& volume = pass.volume;
  const auto has_lapsed = [&pass](const Attachment& each) {
    // A front end that cannot reach the manager may still be serving its guest.
    return each.spec.has_renewed() && pass.has_passed(each.spec.renewed(), kTicketLease) &&
           !pass.has_session(each);
  };
  const auto find_import = [&volume] {
    return find_by(volume.attachments, AttachmentType::IMPORT, &Attachment::type);
  };
  // An import that no one has spoken for since this manager's start may have finished after the record was
  // saved.
  if (const Attachment* import = find_import();
      import != nullptr && volume.spec.importing() && has_lapsed(*import))
    volume.status.set_import_in_doubt(pass.is_from_before_term(import->spec.renewed()));
  std::erase_if(volume.attachments, has_lapsed);
  // Half an import is of no use to anyone, and its file is still there.
  if (volume.spec.importing() && !is_import_in_doubt(volume) && find_import() == nullptr)
    volume.status.set_abandoned(true);
}

bool is_served(const Volume& volume, const Attachment& attachment) {
  const record::Controller& controller = volume.status.controller();
  return volume.status.has_controller() && !controller.has_troubled_since() &&
         (attachment.spec.node().empty() || attachment.spec.node() == controller.node()) &&
         (!attachment.needs_endpoint() || !volume.status.endpoint().empty()) &&
         (!attachment.has_front_end() || std::ranges::count(controller.clients(), attachment.id()) > 0);
}

}  // namespace

void lapse_claims(VolumePass& pass) {
  Volume& volume = pass.volume;
  volume.status.clear_holds();
  lapse_leases(pass);
  if (is_salvaging(volume) && pass.has_passed(volume.salvage.spec.requested(), kTimeout))
    pass.end_salvage(because(Reason::TIMED_OUT));
  if (needs_endpoint(volume)) volume.status.set_rebuild_deferred(false);
  if (volume.status.has_lingering_since() &&
      (volume.flatten.spec.requested() || pass.has_passed(volume.status.lingering_since(), kLingering)))
    volume.status.clear_lingering_since();
}

void place_holds(VolumePass& pass) {
  Volume& volume = pass.volume;
  record::VolumeStatus& status = volume.status;
  const auto hold = [&status](Hold::Type type, const std::string& subject) {
    Hold& added = *status.add_holds();
    added.set_type(type);
    added.set_subject(subject);
  };
  if (volume.clone.status.slot().running() || status.has_lingering_since()) hold(Hold::CLONE, volume.name());
  if (lacks_content(volume)) return;
  for (const Volume* other : pass.world.records.volumes_by(By::kNamedRecord, volume.id)) {
    if (needs_running(*other, volume.id)) hold(Hold::CLONE, other->name());
  }
  for (const Backup* backup : pass.world.records.backups_reading(volume)) hold(Hold::BACKUP, backup->name());
  if (volume.flatten.status.slot().running()) hold(Hold::FLATTEN, volume.name());
  // Only a controller can tell which dependencies have gone with a replica.
  if ((status.has_origin() || !status.shared_layers().empty()) && pass.has_usable_replica() &&
      (status.replicas_size() < pass.earlier_replicas || pass.has_departing_replica()))
    hold(Hold::FLATTEN, "dependencies");
  if (has_snapshot_work(pass) || (awaits_retirement_mark(volume) && pass.has_usable_replica()))
    hold(Hold::SNAPSHOT, volume.name());
  if (is_scrubbing(volume)) hold(Hold::SCRUB, volume.name());
  if (is_expanding(volume)) hold(Hold::EXPAND, volume.name());
  // A retired volume's controller that is found running has nothing more to tell, and would stay for ever.
  const bool is_listing = status.has_controller() && (status.outdated() || volume.is_deleting());
  if ((status.outdated() || status.found_retired()) &&
      (is_listing || (pass.has_usable_replica() && !has_open_conflict(volume))))
    hold(Hold::REBUILD, "records");
  if (is_salvaging(volume)) hold(Hold::REBUILD, volume.name());
  for (const record::Replica& replica : volume.replicas()) {
    if (is_rebuilding(replica) || replica.removing()) hold(Hold::REBUILD, replica.name());
  }
}

void track_attachments(VolumePass& pass) {
  for (Attachment& each : pass.volume.attachments) {
    const bool is_attached = is_served(pass.volume, each);
    enter(each.status, is_attached ? AttachmentPhase::ATTACHED : AttachmentPhase::ATTACHING);
    // The first release's CSI driver has no front end, and its devices must outlast a slow controller.
    const bool has_front_end =
        each.type() == AttachmentType::CSI ? pass.has_session(each) : each.has_front_end();
    if (is_attached && has_front_end && pass.world.records.cluster_version >= kFrontEndVersion)
      each.status.set_has_guest(true);
  }
}

}  // namespace drover
