#include "engine/rpc/job_status.h"

#include "sparse/base/text.h"

namespace drover {

v1::JobStatus describe_job(const Job::Status& status) {
  const auto& [outcome, progress, detail, waiting_for] = status;
  const bool complete = outcome && *outcome;
  v1::JobStatus described;
  described.set_state(outcome ? kJobComplete : kJobInProgress);
  if (outcome && !*outcome) {
    described.set_state(kJobFailed);
    described.set_error(printable(outcome->error().message()));
  }
  described.set_waiting_for(waiting_for);
  described.set_progress(complete ? 100 : progress.percent());
  described.set_bytes_done(complete ? progress.total : std::min(progress.done, progress.total));
  described.set_bytes_total(progress.total);
  return described;
}

}  // namespace drover
