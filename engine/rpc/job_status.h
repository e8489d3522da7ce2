#pragma once

#include "engine/concurrency/job.h"
#include "proto/replica.pb.h"

namespace drover {

inline constexpr const char* kJobInProgress = "in_progress";
inline constexpr const char* kJobComplete = "complete";
inline constexpr const char* kJobFailed = "error";

// Fills in the state, the error and the progress.
v1::JobStatus describe_job(const Job::Status& status);

}  // namespace drover
