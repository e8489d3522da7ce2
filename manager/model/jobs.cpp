#include "manager/model/jobs.h"

#include "manager/messages/backups.h"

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

void set_state(v1::Job& job, bool is_running, const std::string& reason) {
  if (is_running) return job.set_state(word::kRunning);
  job.set_state(reason.starts_with(word::kQueued) ? word::kQueued : word::kWaiting);
  job.set_reason(reason);
}

void add_clone(v1::JobList& jobs, const v1::Volume& volume) {
  const v1::CloneStatus& clone = volume.clone_status();
  v1::Job& job = add_job(jobs, kind_of_copy(volume), volume.id(), volume.name(), clone);
  job.set_from(volume.data_source());
  job.set_to(volume.name());
  set_state(job, clone.turn().running() && !volume.engine().requested_data_source().empty(),
            clone.state() == word::kFailed ? fmt::format("attempt {} failed, and another follows: {}",
                                                         clone.attempt_count(), clone.error())
                                           : clone.reason());
}

void add_flatten(v1::JobList& jobs, const v1::Volume& volume) {
  const v1::Flatten& flatten = volume.flatten();
  v1::Job& job = add_job(jobs, word::kFlatten, volume.id(), volume.name(), flatten);
  job.set_from(volume.data_source());
  job.set_to(volume.name());
  set_state(job, flatten.turn().running() && flatten.error().empty(),
            flatten.error().empty() ? volume.reason() : flatten.error());
}

void add_rebuild(v1::JobList& jobs, const v1::Volume& volume, const v1::Replica& replica) {
  v1::Job& job = add_job(jobs, word::kRebuild, replica.name(), volume.name(), replica);
  job.set_from(replica.rebuild().from_node());
  job.set_to(replica.node());
  set_state(job, replica.rebuild().running(), replica.reason());
}

void add_scrub(v1::JobList& jobs, const v1::Volume& volume) {
  v1::Job& job = add_job(jobs, word::kScrub, volume.id(), volume.name(), volume.scrub());
  job.set_from(volume.name());
  set_state(job, !volume.scrub().task().order_id().empty() && volume.has_engine(), volume.reason());
}

void add_backup(v1::JobList& jobs, const v1::Backup& backup) {
  v1::Job& job = add_job(jobs, word::kBackup, backup.id(), backup.volume(), backup);
  job.set_from(backup.volume());
  job.set_to(text_of(backup));
  set_state(job, backup.state() == word::kInProgress && backup.reason().empty(),
            backup.error().empty() ? backup.reason() : backup.reason() + ": " + backup.error());
}

void add_verification(v1::JobList& jobs, const v1::Backup& backup) {
  v1::Job& job = add_job(jobs, word::kVerification, backup.id(), backup.volume(), backup);
  job.set_bytes_done(backup.bytes_total() / 100 * backup.verification().progress());
  job.set_from(text_of(backup));
  set_state(job, backup.verification().state() == word::kInProgress && backup.reason().empty(),
            backup.reason());
}

}  // namespace

v1::JobList list_jobs(const Records& records) {
  v1::JobList jobs;
  for (const auto& [id, volume] : records.volumes) {
    if (is_cloning(*volume)) add_clone(jobs, *volume);
    if (is_flattening(*volume)) add_flatten(jobs, *volume);
    if (is_scrubbing(*volume)) add_scrub(jobs, *volume);
    for (const v1::Replica& replica : volume->replicas()) {
      if (replica.has_rebuild()) add_rebuild(jobs, *volume, replica);
    }
  }
  for (const v1::Backup* backup : records.backups_by(By::kBusyBackup, "")) {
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
