// Keeping the records safe, and doing without them.

#include "manager/api/adoption.h"
#include "manager/api/api.h"
#include "manager/api/backup_catalog.h"
#include "manager/state/record_codec.h"
#include "manager/state/store_move.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

Result<v1::StoreCopy> get_store(const Api& api, Call& call) {
  // Records hold the tokens of image transfers.
  if (!has_full_access(call.role))
    return fail(ErrorCode::kDenied, "the role read-only may not copy the records");
  v1::StoreCopy copy;
  for (auto& [key, value] : TRY(copy_records(api.state.store())))
    (*copy.mutable_records())[key] = std::move(value);
  return copy;
}

template <class T>
void add_unsaved(const Table<T>& table, const std::string& key, v1::UnsavedProgress& progress) {
  if (!key.starts_with(table.prefix())) return;
  const Stored<T>& stored = table.at(key.substr(table.prefix().size()));
  v1::UnsavedProgress::Entry& entry = *progress.add_entries();
  entry.set_key(key);
  entry.set_version(stored.version);
  entry.set_record(to_compact_json(to_stored(*stored)));
}

Result<v1::UnsavedProgress> get_progress(const Api& api, Call& call) {
  constexpr Duration kLongestWait = std::chrono::seconds{10};
  constexpr Duration kCoalescingDelay = std::chrono::milliseconds{100};
  if (!has_full_access(call.role))
    return fail(ErrorCode::kDenied, "the role read-only may not copy the records");
  const std::uint64_t known = call.query.text("after").empty() ? 0 : TRY(call.query.number("after"));
  const Clock::time_point deadline = monotonic_now() + kLongestWait;
  ClusterState::View records = api.state.view();
  while (records->progress_changes == known && monotonic_now() < deadline && !call.stop.stop_requested())
    records = api.state.await_change(*records, deadline, call.stop);
  TRY(sleep_until(monotonic_now() + kCoalescingDelay, call.stop));

  records = api.state.view();
  v1::UnsavedProgress progress;
  progress.set_revision(records->progress_changes);
  for (const auto& [key, change] : records->unsaved) {
    // The count starts again when the records are read anew.
    if (change <= known && known <= records->progress_changes) continue;
    Records::for_each_table(*records, [&](const auto& table) { add_unsaved(table, key, progress); });
  }
  return progress;
}

Result<v1::Volume> post_adoption(const Api& api, Call& call, const v1::AdoptVolumeRequest& request) {
  // Its backups know its whole id, and a lazy restore reads from one.
  if (const ClusterState::View before = api.state.view();
      !before->backup_target.url().empty() && before->volume_named(call.names[0]) == nullptr)
    log_if_failed(refresh_backups(api, "", call.stop));
  std::string id;
  const ClusterState::View records = TRY(api.apply([&](const Edit& edit) -> Result<void> {
    id = TRY(adopt_volume(edit, call.names[0], request));
    call.created = !edit.world.records.volumes.contains(id);
    return {};
  }));
  return api.describe(*records, id);
}

}  // namespace

std::vector<Route> record_routes(const Api& api) {
  return {
      served_by<void>({"GET", "/v1/store", "copyStore", "Copy all the records, as of one moment"},
                      std::bind_front(get_store, std::cref(api))),
      served_by<void>({"GET",
                       "/v1/progress",
                       "getUnsavedProgress",
                       "For the other managers: wait for progress that is not in the store",
                       {{"after", "The revision of the last reply"}}},
                      std::bind_front(get_progress, std::cref(api))),
      served_by<v1::AdoptVolumeRequest>({"POST",
                                         "/v1/volumes/{volume}/adopt",
                                         "adoptVolume",
                                         "Make a volume of orphaned replicas, or of a replica directory",
                                         {},
                                         true},
                                        std::bind_front(post_adoption, std::cref(api))),
  };
}

}  // namespace drover
