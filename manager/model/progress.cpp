#include "manager/model/progress.h"

namespace drover {
namespace {

// A job that resumes from its progress stores that each time it has done this many percent more.
constexpr std::uint32_t kCheckpointPercent = 5;

template <class Status>
void forget_figures(Status& status) {
  status.clear_progress();
  status.clear_bytes_done();
  status.clear_bytes_total();
}

void forget_progress(record::ScrubStatus& scrub) {
  const std::uint32_t checkpoint = scrub.progress() / kCheckpointPercent;
  forget_figures(scrub);
  scrub.set_progress(checkpoint);
  scrub.clear_offset();
  scrub.clear_progressed();
}

void forget_progress(record::VolumeStatus& status) {
  status.clear_reason();
  status.clear_actual_size();
  status.clear_shared_size();
  status.clear_last_written();
  if (status.has_origin()) status.mutable_origin()->clear_trouble();
  status.mutable_controller()->clear_clones();
  status.mutable_controller()->clear_connections();
  for (record::Replica& replica : *status.mutable_replicas()) {
    replica.clear_reason();
    forget_figures(*replica.mutable_rebuild());
    if (is_rebuilding(replica)) replica.mutable_rebuild()->clear_since();
  }
}

void forget_progress(Volume& volume) {
  forget_progress(volume.status);
  forget_progress(volume.scrub.status);
  forget_figures(volume.flatten.status);
  forget_figures(volume.clone.status);
  if (volume.clone.status.slot().running()) volume.clone.status.mutable_slot()->clear_since();
  volume.recovery.status.clear_progress();
  for (Snapshot& snapshot : volume.snapshots) snapshot.status.clear_actual_size();
}

void forget_progress(Backup& backup) {
  forget_figures(backup.status);
  backup.status.clear_reason();
  backup.status.clear_read_bytes();
  backup.status.clear_uploaded_bytes();
  backup.status.mutable_slot()->clear_since();
  backup.status.clear_heard();
  record::VerificationStatus& verification = backup.verification.status;
  verification.set_progress(verification.progress() / kCheckpointPercent);
  verification.clear_checked_chunks();
}

void forget_progress(Image& image) {
  image.status.clear_bytes_done();
  image.status.clear_bytes_total();
}

template <class T>
bool are_equal_without_progress(T& left, T& right) {
  forget_progress(left);
  forget_progress(right);
  return left == right;
}

}  // namespace

bool differ_only_in_progress(Volume left, Volume right) { return are_equal_without_progress(left, right); }

bool differ_only_in_progress(Backup left, Backup right) { return are_equal_without_progress(left, right); }

bool differ_only_in_progress(Image left, Image right) { return are_equal_without_progress(left, right); }

}  // namespace drover
