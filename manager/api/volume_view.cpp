#include "manager/api/views.h"
#include "manager/messages/words.h"
#include "manager/model/sentences.h"

namespace drover {
namespace {

template <class View, class Stored>
void show_outcome(View& view, const Operation<Stored>& operation) {
  view.set_state(word_of(operation.phase()));
  view.set_error(sentence_of(operation.status.error()));
}

void show_origin(v1::Origin& view, const record::Origin& origin) {
  view.set_volume(origin.volume());
  view.set_volume_id(origin.volume_id());
  view.set_snapshot(origin.snapshot());
  view.set_backup_id(origin.backup_id());
  view.set_backup(origin.backup());
  view.set_trouble(origin.trouble());
}

void show_repairs(v1::Repairs& view, const record::Repairs& repairs) {
  view.set_blocks(repairs.blocks());
  view.set_latest(repairs.latest());
  view.set_recent(repairs.recent());
  if (repairs.has_since()) *view.mutable_since() = repairs.since();
  view.set_engine(repairs.controller());
  view.set_engine_repairs(repairs.controller_repairs());
  view.set_engine_blocks(repairs.controller_blocks());
}

void show_replica(v1::Replica& view, const record::Replica& replica) {
  view.set_name(replica.name());
  view.set_node(replica.node());
  view.set_directory(replica.directory());
  view.set_pid(replica.pid());
  view.set_address(replica.address());
  view.set_listed_address(replica.listed_address());
  view.set_current(replica.current());
  view.set_joined(replica.joined());
  view.set_generation(replica.generation());
  view.set_removing(replica.removing());
  if (replica.has_failed_at()) *view.mutable_failed_at() = replica.failed_at();
  view.set_low_space(replica.low_space());
  view.set_failing(replica.failing());
  view.set_mode(record::Replica::Mode_Name(replica.mode()));
  view.set_reason(sentence_of(replica.reason()));
  if (replica.has_backoff()) *view.mutable_setback() = view_of(replica.backoff());
  if (replica.has_repairs()) show_repairs(*view.mutable_repairs(), replica.repairs());
  if (!replica.has_rebuild()) return;
  const record::RebuildStatus& rebuild = replica.rebuild();
  view.mutable_rebuild()->set_running(is_rebuilding(replica));
  *view.mutable_rebuild()->mutable_since() = rebuild.since();
  view.mutable_rebuild()->set_from_node(rebuild.from_node());
  view.set_neighbour_id(rebuild.neighbour_id());
  view.set_progress(rebuild.progress());
  view.set_bytes_done(rebuild.bytes_done());
  view.set_bytes_total(rebuild.bytes_total());
}

void show_controller(v1::Engine& view, const record::Controller& controller) {
  view.set_name(controller.name());
  view.set_node(controller.node());
  view.set_address(controller.address());
  view.set_pid(controller.pid());
  view.set_salvage(controller.salvage());
  view.set_quorum_waived(controller.quorum_waived());
  if (controller.has_troubled_since()) *view.mutable_troubled_since() = controller.troubled_since();
  *view.mutable_clients() = controller.clients();
  *view.mutable_connections() = controller.connections();
  view.set_requested_data_source(controller.requested_data_source());
  for (const record::ReplicaClone& clone : controller.clones()) {
    v1::ReplicaCloneStatus& job = (*view.mutable_clone_status())[clone.address()];
    job.set_is_cloning(clone.state() == "in_progress");
    job.set_state(clone.state());
    job.set_error(clone.error());
    job.set_progress(clone.progress());
    job.set_from_replica_address(clone.from_replica_address());
    job.set_snapshot_name(clone.snapshot_name());
  }
}

void show_tickets(v1::Volume& view, const Volume& volume) {
  for (const Attachment& attachment : volume.attachments) {
    v1::Ticket& ticket = *view.add_tickets();
    ticket.set_id(attachment.spec.id());
    ticket.set_node(attachment.spec.node());
    ticket.set_client(attachment.spec.client());
    ticket.set_shared(attachment.spec.shared());
    ticket.set_read_only(attachment.spec.read_only());
    if (attachment.spec.has_renewed()) *ticket.mutable_renewed() = attachment.spec.renewed();
    ticket.set_type(word_of(attachment.type()));
    ticket.set_state(attachment.status.phase() == AttachmentPhase::ATTACHED ? word::kAttached
                                                                            : word::kAttaching);
  }
  for (const record::Hold& hold : volume.status.holds()) {
    v1::Ticket& ticket = *view.add_tickets();
    ticket.set_type(word_of(hold.type()));
    // No attachment's id has a colon.
    ticket.set_id(ticket.type() + ":" + hold.subject());
  }
}

void show_bookkeeping(v1::Bookkeeping& view, const Volume& volume) {
  const record::VolumeStatus& status = volume.status;
  view.set_initialized(status.initialized());
  view.set_settled(status.settled());
  view.set_generation(status.generation());
  view.set_epoch(status.epoch());
  view.set_last_node(status.last_node());
  view.set_last_port(status.last_port());
  view.set_purge_wanted(status.purge_wanted());
  view.set_rebuild_deferred(status.rebuild_deferred());
  view.set_replicas_made(status.replicas_made());
  if (status.has_gathering_since()) *view.mutable_gathering_since() = status.gathering_since();
  if (status.has_lingering_since()) *view.mutable_lingering_since() = status.lingering_since();
  view.set_head_dropped(status.head_dropped());
  view.set_avoided_node(status.avoided_node());
  view.set_nearest_level(status.nearest_level());
  *view.mutable_shared_layers() = status.shared_layers();
  *view.mutable_awaited_layers() = status.awaited_layers();
  *view.mutable_former_ids() = status.former_ids();
  view.set_successor_id(status.successor_id());
  view.set_restored(status.restored());
  view.set_outdated(status.outdated());
  view.set_caught_up_from(status.caught_up_from());
  view.set_caught_up_generation(status.caught_up_generation());
  *view.mutable_failed_engine_nodes() = status.failed_controller_nodes();
  view.set_engine_lost(status.controller_lost());
  view.set_image_id(volume.spec.image_id());
  view.set_predecessor_id(volume.predecessor_id());
  view.set_import_in_doubt(is_import_in_doubt(volume));
  if (status.has_controller_backoff()) *view.mutable_engine_setback() = view_of(status.controller_backoff());
  if (is_salvaging(volume)) *view.mutable_salvage_requested() = volume.salvage.spec.requested();
  if (volume.expansion.exists()) *view.mutable_expansion_requested() = volume.expansion.spec.requested();
  for (const record::Leftover& each : status.leftovers()) {
    v1::Leftover& leftover = *view.add_leftovers();
    leftover.set_node(each.node());
    leftover.set_name(each.name());
    leftover.set_is_controller(each.is_controller());
    leftover.set_unfinished_clone(each.unfinished_clone());
    if (each.has_generation()) leftover.set_generation(each.generation());
  }
  for (const record::Conflict& each : status.conflicts()) {
    v1::Conflict& conflict = *view.add_conflicts();
    conflict.set_node(each.node());
    conflict.set_name(each.name());
    conflict.set_acknowledged(each.acknowledged());
  }
}

const char* stage_of(const Volume& volume) {
  if (lacks_content(volume)) return is_cloning(volume) ? word::kCloning : "";
  return relies_on_source(volume) ? word::kMetadataInstalled : word::kCloned;
}

void show_clone(v1::CloneStatus& view, const Volume& volume) {
  const Clone& clone = volume.clone;
  show_outcome(view, clone);
  if (clone.phase() == ClonePhase::PENDING) view.clear_state();
  if (clone.phase() == ClonePhase::BACKING_OFF) view.set_state(word::kFailed);
  if (clone.exists()) view.set_stage(stage_of(volume));
  if (is_cloning(volume)) view.set_reason(sentence_of(volume.status.reason()));
  view.set_source_volume(clone.spec.source_volume());
  view.set_source_id(clone.spec.source_id());
  view.set_snapshot(clone.spec.snapshot());
  view.set_snapshot_id(clone.status.snapshot_id());
  view.set_attempt_count(clone.status.attempt_count());
  if (clone.status.has_next_attempt_at()) *view.mutable_next_attempt_at() = clone.status.next_attempt_at();
  view.set_progress(clone.status.progress());
  view.set_bytes_done(clone.status.bytes_done());
  view.set_bytes_total(clone.status.bytes_total());
  if (clone.status.has_slot()) *view.mutable_turn() = view_of(clone.status.slot());
}

void show_flatten(v1::Flatten& view, const Flatten& flatten) {
  show_outcome(view, flatten);
  view.set_level(flatten.spec.level());
  view.set_rate(flatten.spec.rate());
  view.set_progress(flatten.status.progress());
  view.set_bytes_done(flatten.status.bytes_done());
  view.set_bytes_total(flatten.status.bytes_total());
  if (flatten.status.has_slot()) *view.mutable_turn() = view_of(flatten.status.slot());
}

void show_revert(v1::Revert& view, const Revert& revert) {
  show_outcome(view, revert);
  view.set_snapshot(revert.spec.snapshot());
  *view.mutable_requested() = revert.spec.requested();
  view.set_was_served(revert.status.was_served());
  if (revert.status.has_confirmed()) *view.mutable_confirmed() = revert.status.confirmed();
}

void show_recovery(v1::Recovery& view, Recovery recovery) {
  honour_cancellation(recovery);
  show_outcome(view, recovery);
  view.set_backup(recovery.spec.backup());
  view.set_successor_id(recovery.spec.successor_id());
  view.set_warning(sentence_of(recovery.spec.warning()));
  view.set_progress(recovery.status.progress());
  view.set_predecessor_id(recovery.status.predecessor_id());
}

void show_scrub(v1::Scrub& view, const Volume& volume) {
  const Scrub& scrub = volume.scrub;
  show_outcome(view, scrub);
  *view.mutable_requested() = scrub.spec.requested();
  view.set_progress(scrub.status.progress());
  view.set_bytes_done(scrub.status.bytes_done());
  view.set_bytes_total(scrub.status.bytes_total());
  view.set_damaged_blocks(scrub.status.damaged_blocks());
  view.set_repaired_blocks(scrub.status.repaired_blocks());
  if (scrub.status.has_ended()) *view.mutable_ended() = scrub.status.ended();
  v1::ScrubTask& task = *view.mutable_task();
  task.set_order_id(scrub.status.order_id());
  task.set_offset(scrub.status.offset());
  if (scrub.status.has_progressed()) *task.mutable_progressed() = scrub.status.progressed();
  task.set_earlier_damaged_blocks(scrub.status.earlier_damaged_blocks());
  task.set_earlier_repaired_blocks(scrub.status.earlier_repaired_blocks());
  task.set_orders(volume.status.scrub_orders());
  if (scrub.status.has_backoff()) *task.mutable_setback() = view_of(scrub.status.backoff());
}

void show_handover(v1::Handover& view, const Handover& handover) {
  show_outcome(view, handover);
  view.set_node(handover.spec.node());
  view.set_restart(handover.spec.restart());
  *view.mutable_requested() = handover.spec.requested();
}

void show_operations(v1::Volume& view, const Volume& volume) {
  // Clients find it there also for a volume that is no clone.
  show_clone(*view.mutable_clone_status(), volume);
  view.set_data_source(volume.clone.spec.data_source());
  view.set_clone_rate(volume.clone.spec.rate());
  view.set_clone_retries(volume.clone.spec.retries());
  view.set_clone_slice(volume.clone.spec.slice());
  if (volume.flatten.exists()) show_flatten(*view.mutable_flatten(), volume.flatten);
  if (volume.revert.exists()) show_revert(*view.mutable_revert(), volume.revert);
  if (volume.recovery.exists()) show_recovery(*view.mutable_recovery(), volume.recovery);
  if (volume.scrub.exists()) show_scrub(*view.mutable_scrub(), volume);
  view.set_expansion_error(sentence_of(volume.expansion.status.error()));
  if (volume.handover.exists()) show_handover(*view.mutable_handover(), volume.handover);
  if (!volume.adoption.exists()) return;
  show_outcome(*view.mutable_adoption(), volume.adoption);
  view.mutable_adoption()->set_directory(volume.adoption.spec.directory());
  view.mutable_adoption()->set_node(volume.adoption.spec.node());
}

}  // namespace

v1::Snapshot view_of(const Snapshot& snapshot, const Volume& volume) {
  v1::Snapshot view;
  view.set_volume(volume.name());
  view.set_state(word_of(snapshot.phase()));
  view.set_error(sentence_of(snapshot.status.error()));
  view.set_keep(snapshot.outlives_volume());
  if (snapshot.is_pending() && snapshot.is_frozen()) *view.mutable_frozen_at() = snapshot.spec.frozen_at();
  view.set_name(snapshot.spec.name());
  *view.mutable_labels() = snapshot.spec.labels();
  if (snapshot.spec.has_created()) *view.mutable_created() = snapshot.spec.created();
  view.set_owner(snapshot.spec.owner());
  view.set_requested(snapshot.spec.requested());
  view.set_freeze(snapshot.spec.freeze());
  view.set_id(snapshot.status.id());
  view.set_origin_id(snapshot.status.origin_id());
  view.set_parent(snapshot.status.parent());
  view.set_size(snapshot.status.size());
  view.set_actual_size(snapshot.status.actual_size());
  view.set_inherited(snapshot.status.inherited());
  return view;
}

v1::Volume view_of(const Volume& volume) {
  const record::VolumeStatus& status = volume.status;
  v1::Volume view;
  view.set_id(volume.id);
  view.set_size(volume.size());
  view.set_state(word_of(volume.phase()));
  view.set_deleting(volume.is_deleting());
  view.set_robustness(word_of(status.robustness()));
  view.set_reason(sentence_of(status.reason()));
  view.set_clone_mode(word_of(volume.spec.clone_mode()));
  view.set_name(volume.spec.name());
  view.set_number_of_replicas(volume.spec.number_of_replicas());
  view.set_backing_image(volume.spec.backing_image());
  *view.mutable_labels() = volume.spec.labels();
  if (volume.spec.has_created()) *view.mutable_created() = volume.spec.created();
  view.set_thick(volume.spec.thick());
  view.set_freeze_for_snapshots(volume.spec.freeze_for_snapshots());
  view.set_longest_grace_seconds(volume.spec.longest_grace_seconds());
  view.set_manual_flatten(volume.spec.manual_flatten());
  view.set_importing(volume.spec.importing());
  view.set_formatting(volume.spec.formatting());
  view.set_hidden(status.hidden());
  view.set_current_size(status.size());
  view.set_actual_size(status.actual_size());
  view.set_shared_size(status.shared_size());
  view.set_head_parent(status.head_parent());
  view.set_depth(status.depth());
  view.set_clone_depth(status.clone_depth());
  *view.mutable_damage() = status.damage();
  view.set_endpoint(status.endpoint());
  if (status.has_last_attached()) *view.mutable_last_attached() = status.last_attached();
  if (status.has_last_written()) *view.mutable_last_written() = status.last_written();
  for (const Reason& warning : status.warnings()) view.add_warnings(sentence_of(warning));
  if (status.has_origin()) show_origin(*view.mutable_origin(), status.origin());
  if (status.has_controller()) show_controller(*view.mutable_engine(), status.controller());
  for (const record::Replica& replica : status.replicas()) show_replica(*view.add_replicas(), replica);
  for (const Snapshot& snapshot : volume.snapshots) *view.add_snapshots() = view_of(snapshot, volume);
  show_tickets(view, volume);
  show_operations(view, volume);
  show_bookkeeping(*view.mutable_bookkeeping(), volume);
  return view;
}

}  // namespace drover
