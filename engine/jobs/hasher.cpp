#include "engine/jobs/hasher.h"

#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"
#include "sparse/transfer/content_digest.h"

namespace drover {

Result<LayerRecord> Hasher::record_of(const std::string& snapshot) const {
  const Catalog catalog = replica_.catalog();
  return catalog.layers.at(TRY(catalog.find_snapshot(snapshot))).record;
}

Result<void> Hasher::start(const std::string& snapshot) {
  const MutexLock lock{mutex_};
  const std::string id = TRY(record_of(snapshot)).id;
  std::erase_if(hashings_,
                [this](const auto& run) { return !run.second.job->is_running() && !record_of(run.first); });
  const auto earlier = hashings_.find(snapshot);
  if (earlier != hashings_.end() && earlier->second.snapshot_id == id && earlier->second.job->is_running())
    return {};
  const std::shared_ptr<Source> source = TRY(replica_.reader.open_snapshot(snapshot, Backing::kTakeIn));
  const auto work = [this, source, snapshot, id](Job& job, const std::stop_token& stop) -> Result<void> {
    const std::string digest =
        TRY(replica_.noting_damage(digest_content(*source, stop, job.progress_handler())));
    job.set_detail(digest);
    Result<void> recorded = replica_.snapshots.record_digest(snapshot, id, digest);
    if (!recorded && recorded.error().code() == ErrorCode::kCorrupt) return recorded;
    log_if_failed(recorded);
    return {};
  };
  hashings_[snapshot] = {id, std::make_unique<Job>("hash", replica_.signals().changes, work)};
  return {};
}

void Hasher::cancel(const std::string& snapshot) {
  const MutexLock lock{mutex_};
  if (const auto run = hashings_.find(snapshot); run != hashings_.end()) run->second.job->cancel();
}

void Hasher::cancel_all() {
  const MutexLock lock{mutex_};
  hashings_.clear();
}

Result<v1::JobStatus> Hasher::status(const std::string& snapshot) {
  const MutexLock lock{mutex_};
  const LayerRecord record = TRY(record_of(snapshot));
  const auto run = hashings_.find(snapshot);
  const bool has_run = run != hashings_.end() && run->second.snapshot_id == record.id;
  if (!has_run && record.digest.empty()) return v1::JobStatus{};
  const Job::Status status =
      has_run ? run->second.job->status() : Job::Status{Result<void>{}, {}, record.digest};
  v1::JobStatus described = describe_job(status);
  described.set_checksum(status.detail);
  described.set_silently_corrupted(status.outcome && !*status.outcome &&
                                   status.outcome->error().code() == ErrorCode::kCorrupt);
  return described;
}

}  // namespace drover
