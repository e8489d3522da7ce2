#pragma once

#include <functional>
#include <stop_token>

#include "manager/reconcile/backup_calls.h"
#include "sparse/base/result.h"

namespace drover {

// Carries out one step of a backup's plan.
Result<void> call_for_backup(const BackupCall& call,
                             const std::function<void(const v1::BackupReport&)>& report,
                             const std::stop_token& stop);
using BackupCaller = std::function<decltype(call_for_backup)>;

}  // namespace drover
