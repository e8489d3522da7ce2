#include "manager/model/progress.h"

#include "manager/messages/json.h"
#include "manager/messages/volumes.h"

namespace drover {
namespace {

// A job that resumes from its progress stores that each time it has done this many percent more.
constexpr std::uint32_t kCheckpointPercent = 5;

void forget_progress(v1::QueueSlot& slot) {
  if (slot.running()) slot.clear_since();
}

void forget_progress(v1::Scrub& scrub) {
  scrub.set_progress(scrub.progress() / kCheckpointPercent);
  scrub.clear_bytes_done();
  scrub.clear_bytes_total();
  scrub.mutable_task()->clear_offset();
  scrub.mutable_task()->clear_progressed();
}

void forget_progress(v1::Volume& volume) {
  volume.clear_reason();
  volume.clear_actual_size();
  volume.clear_shared_size();
  volume.clear_last_written();
  volume.mutable_recovery()->clear_progress();
  if (volume.has_origin()) volume.mutable_origin()->clear_trouble();
  forget_progress(*volume.mutable_scrub());
  v1::Flatten& flatten = *volume.mutable_flatten();
  flatten.clear_progress();
  flatten.clear_bytes_done();
  flatten.clear_bytes_total();
  v1::CloneStatus& clone = *volume.mutable_clone_status();
  clone.clear_reason();
  clone.clear_progress();
  clone.clear_bytes_done();
  clone.clear_bytes_total();
  forget_progress(*clone.mutable_turn());
  volume.mutable_engine()->clear_clone_status();
  volume.mutable_engine()->clear_connections();
  for (v1::Replica& replica : *volume.mutable_replicas()) {
    clear_progress(replica);
    forget_progress(*replica.mutable_rebuild());
  }
  for (v1::Snapshot& snapshot : *volume.mutable_snapshots()) snapshot.clear_actual_size();
}

void forget_progress(v1::Backup& backup) {
  backup.clear_reason();
  backup.clear_progress();
  backup.clear_bytes_done();
  backup.clear_bytes_total();
  backup.clear_read_bytes();
  backup.clear_uploaded_bytes();
  backup.mutable_task()->mutable_turn()->clear_since();
  backup.mutable_task()->clear_heard();
  backup.mutable_verification()->set_progress(backup.verification().progress() / kCheckpointPercent);
  backup.mutable_verification()->clear_checked_chunks();
}

void forget_progress(v1::Image& image) {
  image.clear_bytes_done();
  image.clear_bytes_total();
}

template <class T>
bool are_equal_without_progress(T& left, T& right) {
  forget_progress(left);
  forget_progress(right);
  return are_equal(left, right);
}

}  // namespace

bool differ_only_in_progress(v1::Volume left, v1::Volume right) {
  return are_equal_without_progress(left, right);
}
bool differ_only_in_progress(v1::Backup left, v1::Backup right) {
  return are_equal_without_progress(left, right);
}
bool differ_only_in_progress(v1::Image left, v1::Image right) {
  return are_equal_without_progress(left, right);
}

}  // namespace drover
