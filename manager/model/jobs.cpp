#include "manager/model/jobs.h"

#include "manager/model/sentences.h"

namespace drover {
namespace {

template <class Status>
v1::Job& add_job(v1::JobList& jobs, const char* kind, const std::string& owner, const std::string& volume,
                 const Status& status) {
  v1::Job& job = *jobs.add_items();
  job.set_kind(kind);
  job.set_id(fmt::format("{}/{}", kind, owner));
  job.set_volume(volume);
  job.set_bytes_done(status.bytes_done());
  job.set_bytes_total(status.bytes_total());
  return job;
}

void set_state(v1::Job& job, bool is_running, const Reason& reason) {
  if (is_running) return job.set_state(word::kRunning);
  job.set_state(is_queued(reason) ? word::kQueued : word::kWaiting);
  job.set_reason(sentence_of(reason));
}

void add_clone(v1::JobList& jobs, const Volume& volume) {
  const record::CloneStatus& clone = volume.clone.status;
  v1::Job& job = add_job(jobs, kind_of_copy(volume), volume.id, volume.name(), clone);
  job.set_from(volume.clone.spec.data_source());
  job.set_to(volume.name());
  if (clone.phase() != ClonePhase::BACKING_OFF)
    return set_state(job,
                     clone.slot().running() && !volume.status.controller().requested_data_source().empty(),
                     volume.status.reason());
  job.set_state(word::kWaiting);
  job.set_reason(fmt::format("attempt {} failed, and another follows: {}", clone.attempt_count(),
                             sentence_of(clone.error())));
}

void add_flatten(v1::JobList& jobs, const Volume& volume) {
  const record::FlattenStatus& flatten = volume.flatten.status;
  v1::Job& job = add_job(jobs, word::kFlatten, volume.id, volume.name(), flatten);
  job.set_from(volume.clone.spec.data_source());
  job.set_to(volume.name());
  set_state(job, flatten.slot().running() && !is_given(flatten.error()),
            either(flatten.error(), volume.status.reason()));
}

void add_rebuild(v1::JobList& jobs, const Volume& volume, const record::Replica& replica) {
  v1::Job& job = add_job(jobs, word::kRebuild, replica.name(), volume.name(), replica.rebuild());
  job.set_from(replica.rebuild().from_node());
  job.set_to(replica.node());
  set_state(job, is_rebuilding(replica), replica.reason());
}

void add_scrub(v1::JobList& jobs, const Volume& volume) {
  v1::Job& job = add_job(jobs, word::kScrub, volume.id, volume.name(), volume.scrub.status);
  job.set_from(volume.name());
  set_state(job, !volume.scrub.status.order_id().empty() && volume.status.has_controller(),
            volume.status.reason());
}

void add_backup(v1::JobList& jobs, const Backup& backup) {
  const record::BackupStatus& status = backup.status;
  v1::Job& job = add_job(jobs, word::kBackup, backup.id, backup.spec.volume(), status);
  job.set_from(backup.spec.volume());
  job.set_to(text_of(backup));
  Reason reason = status.reason();
  add_detail(reason, status.error());
  set_state(job, backup.phase() == BackupPhase::IN_PROGRESS && !is_given(reason), reason);
}

void add_verification(v1::JobList& jobs, const Backup& backup) {
  v1::Job& job = add_job(jobs, word::kVerification, backup.id, backup.spec.volume(), backup.status);
  job.set_bytes_done(backup.status.bytes_total() / 100 * backup.verification.status.progress());
  job.set_from(text_of(backup));
  set_state(job,
            backup.verification.phase() != VerificationPhase::PENDING && !is_given(backup.status.reason()),
            backup.status.reason());
}

}  // namespace

v1::JobList list_jobs(const Records& records) {
  v1::JobList jobs;
  for (const auto& [id, volume] : records.volumes) {
    if (is_cloning(*volume)) add_clone(jobs, *volume);
    if (is_flattening(*volume)) add_flatten(jobs, *volume);
    if (is_scrubbing(*volume)) add_scrub(jobs, *volume);
    for (const record::Replica& replica : volume->replicas()) {
      if (replica.has_rebuild()) add_rebuild(jobs, *volume, replica);
    }
  }
  for (const Backup* backup : records.backups_by(By::kBusyBackup, "")) {
    if (is_unfinished(*backup)) add_backup(jobs, *backup);
    if (is_verifying(*backup)) add_verification(jobs, *backup);
  }
  std::sort(jobs.mutable_items()->pointer_begin(), jobs.mutable_items()->pointer_end(),
            [](const v1::Job* left, const v1::Job* right) {
              return std::tie(left->volume(), left->id()) < std::tie(right->volume(), right->id());
            });
  return jobs;
}

}  // namespace drover
