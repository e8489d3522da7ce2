// Requests about settings.

#include "manager/api/edits.h"
#include "manager/api/fields.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::uint32_t kMaxTransfersPerNode = 1000;

}  // namespace

Result<void> update_settings(const Edit& edit, const v1::Settings& request) {
  v1::Settings& settings = edit.changes.put(edit.world.records.settings);
  settings.MergeFrom(request);
  settings.set_rebuild_clones(to_lower(trim(settings.rebuild_clones())));
  TRY(check_count("clonesPerNode", settings.clones_per_node(), 1, kMaxTransfersPerNode));
  TRY(check_count("rebuildsPerNode", settings.rebuilds_per_node(), 1, kMaxTransfersPerNode));
  TRY(check_count("defaultReplicas", settings.default_replicas(), 1, kMaxReplicas));
  TRY(check_count("overProvisioningPercent", settings.over_provisioning_percent(), 0, 100'000));
  TRY(check_count("sourceWaitSeconds", settings.source_wait_seconds(), 1, 3600));
  TRY(check_count("backupsPerVolume", settings.backups_per_volume(), 1, 10'000));
  TRY(check_count("backupsPerNode", settings.backups_per_node(), 1, kMaxTransfersPerNode));
  TRY(check_count("backupWaitSeconds", settings.backup_wait_seconds(), 1, 1'000'000));
  TRY(check_count("scrubIntervalHours", settings.scrub_interval_hours(), 0, 100'000));
  if (settings.rebuild_clones() == word::kAtOnce || settings.rebuild_clones() == word::kOnAttach) return {};
  return fail(ErrorCode::kInvalid, "rebuildClones: {} is not at-once or on-attach",
              quote(settings.rebuild_clones()));
}

}  // namespace drover
