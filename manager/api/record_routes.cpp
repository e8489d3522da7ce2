// Keeping the records safe, and doing without them.

#include "manager/api/adoption.h"
#include "manager/api/api.h"
#include "manager/api/backup_catalog.h"
#include "manager/model/store_move.h"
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
  return *records->volumes.at(id);
}

}  // namespace

std::vector<Route> record_routes(const Api& api) {
  return {
      served_by<void>({"GET", "/v1/store", "copyStore", "Copy all the records, as of one moment"},
                      std::bind_front(get_store, std::cref(api))),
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
