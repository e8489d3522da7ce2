// Who wants a volume attached. Automatic tickets are worked out afresh on each pass, so none can leak.

#include "manager/reconcile/pass.h"

namespace drover {
namespace {

// An attach often follows a clone at once, and would have to start every process again.
constexpr Duration kLingering = std::chrono::seconds{1};

}  // namespace

void lapse_tickets(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  // An import that no one has spoken for since this manager's start may have finished after the record was
  // saved.
  if (const v1::Ticket* import = find_by(volume.tickets(), word::kImport, &v1::Ticket::type);
      import != nullptr && volume.importing() && pass.has_passed(import->renewed(), kTicketLease))
    pass.internal_status().set_import_in_doubt(pass.is_from_before_term(import->renewed()));
  erase_where(*volume.mutable_tickets(), [&pass](const v1::Ticket& each) {
    return is_automatic(each) || (each.has_renewed() && pass.has_passed(each.renewed(), kTicketLease));
  });
  if (pass.internal_status().has_salvage_requested() &&
      pass.has_passed(pass.internal_status().salvage_requested(), kTimeout))
    pass.internal_status().clear_salvage_requested();
  // Half an import is of no use to anyone, and its file is still there.
  if (volume.importing() && !pass.internal_status().import_in_doubt() &&
      find_by(volume.tickets(), word::kImport, &v1::Ticket::type) == nullptr)
    volume.set_deleting(true);
  if (std::ranges::any_of(volume.tickets(), needs_endpoint))
    pass.internal_status().set_rebuild_deferred(false);
  if (pass.internal_status().has_lingering_since() &&
      pass.has_passed(pass.internal_status().lingering_since(), kLingering))
    pass.internal_status().clear_lingering_since();
}

void issue_tickets(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  const auto issue = [&volume](const char* type, const std::string& purpose) {
    v1::Ticket& ticket = *volume.add_tickets();
    ticket.set_type(type);
    // No ticket that is asked for has a colon.
    ticket.set_id(fmt::format("{}:{}", type, purpose));
  };
  if (volume.clone_status().turn().running() || volume.bookkeeping().has_lingering_since())
    issue(word::kClone, volume.name());
  if (lacks_content(volume)) return;
  for (const v1::Volume* other : pass.world.records.volumes_by(By::kNamedRecord, volume.id())) {
    if (needs_running(*other, volume.id())) issue(word::kClone, other->name());
  }
  for (const v1::Backup* backup : pass.world.records.backups_reading(volume))
    issue(word::kBackup, backup->name());
  if (volume.flatten().turn().running()) issue(word::kFlatten, volume.name());
  // Only a controller can tell which dependencies have gone with a replica.
  if ((volume.has_origin() || !volume.bookkeeping().shared_layers().empty()) && pass.has_usable_replica() &&
      (volume.replicas_size() < pass.earlier_replicas || pass.has_departing_replica()))
    issue(word::kFlatten, "dependencies");
  if (has_snapshot_work(pass)) issue(word::kSnapshot, volume.name());
  if (is_scrubbing(volume)) issue(word::kScrub, volume.name());
  if (is_expanding(volume)) issue(word::kExpand, volume.name());
  if (volume.bookkeeping().outdated() &&
      (volume.has_engine() || (pass.has_usable_replica() && !has_open_conflict(volume))))
    issue(word::kRebuild, "records");
  if (volume.bookkeeping().has_salvage_requested()) issue(word::kRebuild, volume.name());
  for (const v1::Replica& replica : volume.replicas()) {
    if (replica.rebuild().running() || replica.removing()) issue(word::kRebuild, replica.name());
  }
}

}  // namespace drover
