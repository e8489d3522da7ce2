#include "manager/state/format_1.h"

#include "manager/messages/words.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// An empty one stands for the enum's first value.
template <class Enum>
Result<Enum> parse_old(const std::string& word) {
  if (const std::optional<Enum> value = word.empty() ? Enum{} : parse_word<Enum>(word)) return *value;
  return fail(ErrorCode::kCorrupt, "{} is not a known state", quote(word));
}

template <class Status, class Old>
Result<void> take_outcome(Status& status, const Old& old) {
  status.set_phase(TRY(parse_old<decltype(status.phase())>(old.state())));
  if (!old.error().empty()) *status.mutable_error() = peer_error(old.error());
  return {};
}

record::QueueSlot slot_from(const v1::QueueSlot& old) {
  record::QueueSlot slot;
  if (old.has_since()) *slot.mutable_since() = old.since();
  slot.set_running(old.running());
  slot.set_from_node(old.from_node());
  return slot;
}

record::BackoffState backoff_from(const v1::BackoffState& old) {
  record::BackoffState backoff;
  backoff.set_count(old.count());
  if (old.has_at()) *backoff.mutable_at() = old.at();
  backoff.set_pid(old.pid());
  backoff.set_start_id(old.start_id());
  *backoff.mutable_error() = peer_error(old.error());
  return backoff;
}

void take_origin(record::Origin& origin, const v1::Origin& old) {
  origin.set_volume(old.volume());
  origin.set_volume_id(old.volume_id());
  origin.set_snapshot(old.snapshot());
  origin.set_backup_id(old.backup_id());
  origin.set_backup(old.backup());
  origin.set_trouble(old.trouble());
}

void take_repairs(record::Repairs& repairs, const v1::Repairs& old) {
  repairs.set_blocks(old.blocks());
  repairs.set_latest(old.latest());
  repairs.set_recent(old.recent());
  if (old.has_since()) *repairs.mutable_since() = old.since();
  repairs.set_controller(old.engine());
  repairs.set_controller_repairs(old.engine_repairs());
  repairs.set_controller_blocks(old.engine_blocks());
}

void take_replica(record::Replica& replica, const v1::Replica& old) {
  replica.set_name(old.name());
  replica.set_node(old.node());
  replica.set_directory(old.directory());
  replica.set_pid(old.pid());
  replica.set_address(old.address());
  replica.set_listed_address(old.listed_address());
  replica.set_current(old.current());
  replica.set_joined(old.joined());
  replica.set_generation(old.generation());
  replica.set_removing(old.removing());
  if (old.has_failed_at()) *replica.mutable_failed_at() = old.failed_at();
  replica.set_low_space(old.low_space());
  replica.set_failing(old.failing());
  record::Replica::Mode mode = record::Replica::WO;
  record::Replica::Mode_Parse(old.mode(), &mode);
  replica.set_mode(mode);
  if (!old.reason().empty()) *replica.mutable_reason() = peer_error(old.reason());
  if (old.has_setback()) *replica.mutable_backoff() = backoff_from(old.setback());
  if (old.has_repairs()) take_repairs(*replica.mutable_repairs(), old.repairs());
  if (!old.has_rebuild()) return;
  record::RebuildStatus& rebuild = *replica.mutable_rebuild();
  rebuild.set_phase(old.rebuild().running() ? RebuildPhase::RUNNING : RebuildPhase::QUEUED);
  *rebuild.mutable_since() = old.rebuild().since();
  rebuild.set_from_node(old.rebuild().from_node());
  rebuild.set_neighbour_id(old.neighbour_id());
  rebuild.set_progress(old.progress());
  rebuild.set_bytes_done(old.bytes_done());
  rebuild.set_bytes_total(old.bytes_total());
}

// How its replicas' clones stand comes again with its next report.
void take_controller(record::Controller& controller, const v1::Engine& old) {
  controller.set_name(old.name());
  controller.set_node(old.node());
  controller.set_address(old.address());
  controller.set_pid(old.pid());
  controller.set_salvage(old.salvage());
  controller.set_quorum_waived(old.quorum_waived());
  if (old.has_troubled_since()) *controller.mutable_troubled_since() = old.troubled_since();
  *controller.mutable_clients() = old.clients();
  *controller.mutable_connections() = old.connections();
  controller.set_requested_data_source(old.requested_data_source());
}

void take_bookkeeping(record::VolumeStatus& status, const v1::Bookkeeping& old) {
  status.set_initialized(old.initialized());
  status.set_settled(old.settled());
  status.set_generation(old.generation());
  status.set_epoch(old.epoch());
  status.set_last_node(old.last_node());
  status.set_last_port(old.last_port());
  status.set_purge_wanted(old.purge_wanted());
  status.set_rebuild_deferred(old.rebuild_deferred());
  status.set_replicas_made(old.replicas_made());
  if (old.has_gathering_since()) *status.mutable_gathering_since() = old.gathering_since();
  if (old.has_lingering_since()) *status.mutable_lingering_since() = old.lingering_since();
  status.set_head_dropped(old.head_dropped());
  status.set_avoided_node(old.avoided_node());
  status.set_nearest_level(old.nearest_level());
  *status.mutable_shared_layers() = old.shared_layers();
  *status.mutable_awaited_layers() = old.awaited_layers();
  *status.mutable_former_ids() = old.former_ids();
  status.set_successor_id(old.successor_id());
  status.set_restored(old.restored());
  status.set_outdated(old.outdated());
  status.set_caught_up_from(old.caught_up_from());
  status.set_caught_up_generation(old.caught_up_generation());
  *status.mutable_failed_controller_nodes() = old.failed_engine_nodes();
  status.set_controller_lost(old.engine_lost());
  status.set_import_in_doubt(old.import_in_doubt());
  if (old.has_engine_setback()) *status.mutable_controller_backoff() = backoff_from(old.engine_setback());
  for (const v1::Leftover& each : old.leftovers()) {
    record::Leftover& leftover = *status.add_leftovers();
    leftover.set_node(each.node());
    leftover.set_name(each.name());
    leftover.set_is_controller(each.is_controller());
    leftover.set_unfinished_clone(each.unfinished_clone());
    if (each.has_generation()) leftover.set_generation(each.generation());
  }
  for (const v1::Conflict& each : old.conflicts()) {
    record::Conflict& conflict = *status.add_conflicts();
    conflict.set_node(each.node());
    conflict.set_name(each.name());
    conflict.set_acknowledged(each.acknowledged());
  }
}

Result<void> take_spec(record::VolumeSpec& spec, const v1::Volume& old) {
  spec.set_name(old.name());
  spec.set_number_of_replicas(old.number_of_replicas());
  spec.set_backing_image(old.backing_image());
  *spec.mutable_labels() = old.labels();
  if (old.has_created()) *spec.mutable_created() = old.created();
  spec.set_thick(old.thick());
  spec.set_freeze_for_snapshots(old.freeze_for_snapshots());
  spec.set_longest_grace_seconds(old.longest_grace_seconds());
  spec.set_manual_flatten(old.manual_flatten());
  spec.set_importing(old.importing());
  spec.set_formatting(old.formatting());
  spec.set_size(old.current_size());
  spec.set_deleting(old.deleting());
  spec.set_clone_mode(TRY(parse_old<CloneMode::Value>(old.clone_mode())));
  spec.set_image_id(old.bookkeeping().image_id());
  spec.set_predecessor_id(old.bookkeeping().predecessor_id());
  return {};
}

Result<void> take_status(record::VolumeStatus& status, const v1::Volume& old) {
  status.set_phase(TRY(parse_old<VolumePhase::Value>(old.state())));
  status.set_robustness(TRY(parse_old<Robustness::Value>(old.robustness())));
  if (!old.reason().empty()) *status.mutable_reason() = peer_error(old.reason());
  for (const std::string& warning : old.warnings()) *status.add_warnings() = peer_error(warning);
  status.set_hidden(old.hidden());
  status.set_size(old.current_size());
  status.set_actual_size(old.actual_size());
  status.set_shared_size(old.shared_size());
  status.set_head_parent(old.head_parent());
  status.set_depth(old.depth());
  status.set_clone_depth(old.clone_depth());
  *status.mutable_damage() = old.damage();
  status.set_endpoint(old.endpoint());
  if (old.has_last_attached()) *status.mutable_last_attached() = old.last_attached();
  if (old.has_last_written()) *status.mutable_last_written() = old.last_written();
  status.set_scrub_orders(old.scrub().task().orders());
  if (old.has_origin()) take_origin(*status.mutable_origin(), old.origin());
  if (old.has_engine()) take_controller(*status.mutable_controller(), old.engine());
  for (const v1::Replica& replica : old.replicas()) take_replica(*status.add_replicas(), replica);
  take_bookkeeping(status, old.bookkeeping());
  return {};
}

Result<void> take_snapshot(Snapshot& snapshot, const v1::Snapshot& old) {
  snapshot.spec.set_name(old.name());
  *snapshot.spec.mutable_labels() = old.labels();
  if (old.has_created()) *snapshot.spec.mutable_created() = old.created();
  snapshot.spec.set_owner(old.owner());
  snapshot.spec.set_requested(old.requested());
  snapshot.spec.set_freeze(old.freeze());
  snapshot.spec.set_keep(old.keep() && !old.inherited());
  if (old.has_frozen_at()) *snapshot.spec.mutable_frozen_at() = old.frozen_at();
  snapshot.status.set_id(old.id());
  snapshot.status.set_origin_id(old.origin_id());
  snapshot.status.set_parent(old.parent());
  snapshot.status.set_size(old.size());
  snapshot.status.set_actual_size(old.actual_size());
  snapshot.status.set_inherited(old.inherited());
  return take_outcome(snapshot.status, old);
}

Result<void> take_ticket(Volume& volume, const v1::Ticket& old) {
  if (const auto type = parse_word<record::Hold::Type>(old.type())) {
    record::Hold& hold = *volume.status.add_holds();
    hold.set_type(*type);
    hold.set_subject(old.id().substr(old.id().find(':') + 1));
    return {};
  }
  Attachment& attachment = volume.attachments.emplace_back();
  attachment.spec.set_id(old.id());
  attachment.spec.set_node(old.node());
  attachment.spec.set_client(old.client());
  attachment.spec.set_shared(old.shared());
  attachment.spec.set_read_only(old.read_only());
  if (old.has_renewed()) *attachment.spec.mutable_renewed() = old.renewed();
  attachment.spec.set_type(TRY(parse_old<AttachmentType::Value>(old.type())));
  attachment.status.set_phase(volume.status.phase() == VolumePhase::ATTACHED ? AttachmentPhase::ATTACHED
                                                                             : AttachmentPhase::ATTACHING);
  return {};
}

Result<void> take_clone(Clone& clone, const v1::Volume& volume) {
  const v1::CloneStatus& old = volume.clone_status();
  clone.spec.set_data_source(volume.data_source());
  clone.spec.set_rate(volume.clone_rate());
  clone.spec.set_retries(volume.clone_retries());
  clone.spec.set_slice(volume.clone_slice());
  clone.spec.set_source_volume(old.source_volume());
  clone.spec.set_source_id(old.source_id());
  clone.spec.set_snapshot(old.snapshot());
  clone.status.set_snapshot_id(old.snapshot_id());
  clone.status.set_attempt_count(old.attempt_count());
  if (old.has_next_attempt_at()) *clone.status.mutable_next_attempt_at() = old.next_attempt_at();
  clone.status.set_progress(old.progress());
  clone.status.set_bytes_done(old.bytes_done());
  clone.status.set_bytes_total(old.bytes_total());
  if (old.has_turn()) *clone.status.mutable_slot() = slot_from(old.turn());
  if (volume.data_source().empty()) return {};
  TRY(take_outcome(clone.status, old));
  if (old.state().empty()) clone.status.set_phase(ClonePhase::PENDING);
  if (old.state() == word::kFailed && old.has_next_attempt_at())
    clone.status.set_phase(ClonePhase::BACKING_OFF);
  return {};
}

Result<void> take_flatten(Flatten& flatten, const v1::Flatten& old) {
  flatten.spec.set_level(old.level());
  flatten.spec.set_rate(old.rate());
  flatten.status.set_progress(old.progress());
  flatten.status.set_bytes_done(old.bytes_done());
  flatten.status.set_bytes_total(old.bytes_total());
  if (old.has_turn()) *flatten.status.mutable_slot() = slot_from(old.turn());
  return take_outcome(flatten.status, old);
}

Result<void> take_revert(Revert& revert, const v1::Revert& old) {
  revert.spec.set_snapshot(old.snapshot());
  *revert.spec.mutable_requested() = old.requested();
  revert.status.set_was_served(old.was_served());
  if (old.has_confirmed()) *revert.status.mutable_confirmed() = old.confirmed();
  return take_outcome(revert.status, old);
}

Result<void> take_recovery(Recovery& recovery, const v1::Recovery& old) {
  recovery.spec.set_backup(old.backup());
  recovery.spec.set_successor_id(old.successor_id());
  *recovery.spec.mutable_warning() = peer_error(old.warning());
  recovery.status.set_progress(old.progress());
  recovery.status.set_predecessor_id(old.predecessor_id());
  return take_outcome(recovery.status, old);
}

Result<void> take_scrub(Scrub& scrub, const v1::Scrub& old) {
  const v1::ScrubTask& task = old.task();
  *scrub.spec.mutable_requested() = old.requested();
  scrub.status.set_progress(old.progress());
  scrub.status.set_bytes_done(old.bytes_done());
  scrub.status.set_bytes_total(old.bytes_total());
  scrub.status.set_damaged_blocks(old.damaged_blocks());
  scrub.status.set_repaired_blocks(old.repaired_blocks());
  if (old.has_ended()) *scrub.status.mutable_ended() = old.ended();
  scrub.status.set_order_id(task.order_id());
  scrub.status.set_offset(task.offset());
  if (task.has_progressed()) *scrub.status.mutable_progressed() = task.progressed();
  scrub.status.set_earlier_damaged_blocks(task.earlier_damaged_blocks());
  scrub.status.set_earlier_repaired_blocks(task.earlier_repaired_blocks());
  if (task.has_setback()) *scrub.status.mutable_backoff() = backoff_from(task.setback());
  return take_outcome(scrub.status, old);
}

// These three were no more than fields.
Result<void> take_small_operations(Volume& volume, const v1::Volume& old) {
  const v1::Bookkeeping& internal = old.bookkeeping();
  if (old.size() > old.current_size() || !old.expansion_error().empty()) {
    volume.expansion = Expansion{expansion_to(old.size(), time_of(internal.expansion_requested()))};
    if (!is_expanding(volume))
      volume.expansion.end(OperationPhase::FAILED, peer_error(old.expansion_error()));
  }
  if (internal.has_salvage_requested()) {
    volume.salvage = Salvage{record::SalvageSpec{}};
    *volume.salvage.spec.mutable_requested() = internal.salvage_requested();
  }
  volume.adoption.spec.set_directory(old.adoption().directory());
  volume.adoption.spec.set_node(old.adoption().node());
  return take_outcome(volume.adoption.status, old.adoption());
}

Result<void> take_verification(Verification& verification, const v1::Backup& backup) {
  v1::Verification old = backup.verification();
  if (old.state() == word::kInProgress)
    old.set_state(word_of(backup.task().healing() ? VerificationPhase::HEALING : VerificationPhase::READING));
  *verification.spec.mutable_requested() = old.requested();
  verification.status.set_progress(old.progress());
  verification.status.set_checked_chunks(old.checked_chunks());
  verification.status.set_damaged_chunks(old.damaged_chunks());
  verification.status.set_healed_chunks(old.healed_chunks());
  if (old.has_ended()) *verification.status.mutable_ended() = old.ended();
  return take_outcome(verification.status, old);
}

}  // namespace

Result<Volume> from_format_1(const v1::Volume& old) {
  Volume volume{.id = old.id()};
  TRY(take_spec(volume.spec, old));
  TRY(take_status(volume.status, old));
  for (const v1::Snapshot& each : old.snapshots()) TRY(take_snapshot(volume.snapshots.emplace_back(), each));
  for (const v1::Ticket& each : old.tickets()) TRY(take_ticket(volume, each));
  TRY(take_clone(volume.clone, old));
  TRY(take_flatten(volume.flatten, old.flatten()));
  TRY(take_revert(volume.revert, old.revert()));
  TRY(take_recovery(volume.recovery, old.recovery()));
  TRY(take_scrub(volume.scrub, old.scrub()));
  TRY(take_small_operations(volume, old));
  return volume;
}

Result<Backup> from_format_1(const v1::Backup& old) {
  const v1::BackupTask& task = old.task();
  Backup backup{.id = old.id()};
  backup.spec.set_name(old.name());
  backup.spec.set_volume(old.volume());
  backup.spec.set_volume_id(old.volume_id());
  backup.spec.set_snapshot(old.snapshot());
  *backup.spec.mutable_labels() = old.labels();
  if (old.has_created()) *backup.spec.mutable_created() = old.created();
  backup.spec.set_full(old.full());
  backup.spec.set_rate(old.rate());
  backup.spec.set_manifest_id(task.manifest_id());
  backup.spec.set_sequence(task.sequence());
  backup.status.set_size(old.size());
  backup.status.set_checksum(old.checksum());
  backup.status.set_progress(old.progress());
  backup.status.set_bytes_done(old.bytes_done());
  backup.status.set_bytes_total(old.bytes_total());
  backup.status.set_read_bytes(old.read_bytes());
  backup.status.set_uploaded_bytes(old.uploaded_bytes());
  backup.status.set_snapshot(task.snapshot());
  backup.status.set_holder_id(task.holder_id());
  backup.status.set_version(task.version());
  backup.status.set_has_manifest(task.has_manifest());
  backup.status.set_has_chunks(task.has_chunks());
  if (task.has_heard()) *backup.status.mutable_heard() = task.heard();
  backup.status.set_earlier_read_bytes(task.earlier_read_bytes());
  backup.status.set_earlier_uploaded_bytes(task.earlier_uploaded_bytes());
  if (!old.reason().empty()) *backup.status.mutable_reason() = peer_error(old.reason());
  if (task.has_turn()) *backup.status.mutable_slot() = slot_from(task.turn());
  if (task.has_setback()) *backup.status.mutable_backoff() = backoff_from(task.setback());
  TRY(take_outcome(backup.status, old));
  if (old.has_verification()) TRY(take_verification(backup.verification, old));
  return backup;
}

Result<Image> from_format_1(const v1::Image& old) {
  Image image{.id = old.id()};
  image.spec.set_name(old.name());
  image.spec.set_url(old.url());
  image.spec.set_checksum(old.checksum());
  image.spec.set_token(old.token());
  *image.spec.mutable_created() = old.created();
  image.status.set_size(old.size());
  image.status.set_digest(old.digest());
  *image.status.mutable_nodes() = old.nodes();
  *image.status.mutable_assigned_nodes() = old.assigned_nodes();
  image.status.set_upload_address(old.upload_address());
  image.status.set_bytes_done(old.bytes_done());
  image.status.set_bytes_total(old.bytes_total());
  if (old.has_setback()) *image.status.mutable_backoff() = backoff_from(old.setback());
  TRY(take_outcome(image.status, old));
  return image;
}

Result<record::Node> from_format_1(const v1::Node& old) {
  record::Node node;
  node.set_name(old.name());
  node.set_address(old.address());
  node.set_zone(old.zone());
  node.set_draining(old.draining());
  node.set_disk_id(old.disk_id());
  node.set_disk_sequence(old.disk_sequence());
  node.set_offered_disk_id(old.offered_disk_id());
  return node;
}

Result<record::EventLog> from_format_1(const v1::EventList& old) {
  record::EventLog log;
  for (const v1::Event& each : old.items()) {
    record::EventLog::Entry& entry = *log.add_items();
    if (each.has_time()) *entry.mutable_time() = each.time();
    entry.set_job(each.job());
    entry.set_message(each.message());
    entry.set_warning(each.warning());
  }
  log.set_volume(old.volume());
  if (old.has_deleted()) *log.mutable_deleted() = old.deleted();
  return log;
}

}  // namespace drover
