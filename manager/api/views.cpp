#include "manager/api/views.h"

#include "manager/messages/words.h"
#include "manager/model/sentences.h"

namespace drover {
namespace {

void show_verification(v1::Verification& view, const Verification& verification) {
  const VerificationPhase::Value phase = verification.phase();
  const bool is_running = phase == VerificationPhase::READING || phase == VerificationPhase::HEALING;
  view.set_state(is_running ? word::kInProgress : word_of(phase));
  view.set_error(sentence_of(verification.status.error()));
  *view.mutable_requested() = verification.spec.requested();
  view.set_progress(verification.status.progress());
  view.set_checked_chunks(verification.status.checked_chunks());
  view.set_damaged_chunks(verification.status.damaged_chunks());
  view.set_healed_chunks(verification.status.healed_chunks());
  if (verification.status.has_ended()) *view.mutable_ended() = verification.status.ended();
}

void show_task(v1::BackupTask& view, const Backup& backup) {
  view.set_manifest_id(backup.spec.manifest_id());
  view.set_sequence(backup.spec.sequence());
  view.set_snapshot(backup.status.snapshot());
  view.set_holder_id(backup.status.holder_id());
  view.set_version(backup.status.version());
  view.set_has_manifest(backup.status.has_manifest());
  view.set_has_chunks(backup.status.has_chunks());
  if (backup.status.has_heard()) *view.mutable_heard() = backup.status.heard();
  view.set_earlier_read_bytes(backup.status.earlier_read_bytes());
  view.set_earlier_uploaded_bytes(backup.status.earlier_uploaded_bytes());
  view.set_healing(is_healing(backup));
  if (backup.status.has_slot()) *view.mutable_turn() = view_of(backup.status.slot());
  if (backup.status.has_backoff()) *view.mutable_setback() = view_of(backup.status.backoff());
}

}  // namespace

v1::QueueSlot view_of(const record::QueueSlot& slot) {
  v1::QueueSlot view;
  if (slot.has_since()) *view.mutable_since() = slot.since();
  view.set_running(slot.running());
  view.set_from_node(slot.from_node());
  return view;
}

v1::BackoffState view_of(const record::BackoffState& backoff) {
  v1::BackoffState view;
  view.set_count(backoff.count());
  if (backoff.has_at()) *view.mutable_at() = backoff.at();
  view.set_pid(backoff.pid());
  view.set_start_id(backoff.start_id());
  view.set_error(sentence_of(backoff.error()));
  return view;
}

v1::Backup view_of(Backup backup) {
  // The reply to a cancel shows its outcome, which no reconciler has stored yet.
  honour_cancellation(backup, WallClock::now());
  v1::Backup view;
  view.set_id(backup.id);
  view.set_state(word_of(backup.phase()));
  view.set_error(sentence_of(backup.status.error()));
  view.set_reason(sentence_of(backup.status.reason()));
  view.set_queued(is_queued(backup.status.reason()));
  view.set_name(backup.spec.name());
  view.set_volume(backup.spec.volume());
  view.set_volume_id(backup.spec.volume_id());
  view.set_snapshot(backup.spec.snapshot());
  *view.mutable_labels() = backup.spec.labels();
  if (backup.spec.has_created()) *view.mutable_created() = backup.spec.created();
  view.set_full(backup.spec.full());
  view.set_rate(backup.spec.rate());
  view.set_size(backup.status.size());
  view.set_checksum(backup.status.checksum());
  view.set_progress(backup.status.progress());
  view.set_bytes_done(backup.status.bytes_done());
  view.set_bytes_total(backup.status.bytes_total());
  view.set_read_bytes(backup.status.read_bytes());
  view.set_uploaded_bytes(backup.status.uploaded_bytes());
  show_task(*view.mutable_task(), backup);
  if (backup.verification.exists()) show_verification(*view.mutable_verification(), backup.verification);
  return view;
}

v1::Image view_of(const Image& image) {
  v1::Image view;
  view.set_id(image.id);
  view.set_name(image.name());
  view.set_state(word_of(image.phase()));
  view.set_error(sentence_of(image.status.error()));
  view.set_url(image.spec.url());
  view.set_checksum(image.checksum());
  view.set_token(image.spec.token());
  *view.mutable_created() = image.spec.created();
  view.set_size(image.status.size());
  view.set_digest(image.status.digest());
  *view.mutable_nodes() = image.status.nodes();
  *view.mutable_assigned_nodes() = image.status.assigned_nodes();
  view.set_upload_address(image.status.upload_address());
  view.set_bytes_done(image.status.bytes_done());
  view.set_bytes_total(image.status.bytes_total());
  if (image.status.has_backoff()) *view.mutable_setback() = view_of(image.status.backoff());
  return view;
}

v1::Node view_of(const record::Node& node) {
  v1::Node view;
  view.set_name(node.name());
  view.set_address(node.address());
  view.set_zone(node.zone());
  view.set_draining(node.draining());
  view.set_disk_id(node.disk_id());
  view.set_disk_sequence(node.disk_sequence());
  view.set_offered_disk_id(node.offered_disk_id());
  return view;
}

v1::EventList view_of(const record::EventLog& log) {
  v1::EventList view;
  for (const record::EventLog::Entry& entry : log.items()) {
    v1::Event& event = *view.add_items();
    if (entry.has_time()) *event.mutable_time() = entry.time();
    event.set_job(entry.job());
    event.set_message(entry.message());
    event.set_warning(entry.warning());
  }
  if (!log.has_deleted()) return view;
  view.set_volume(log.volume());
  *view.mutable_deleted() = log.deleted();
  return view;
}

}  // namespace drover
