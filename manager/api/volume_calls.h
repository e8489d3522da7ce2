#pragma once

#include "manager/api/api.h"

// What the routes about volumes and about snapshots have in common.
namespace drover {

Result<bool> flag_in(const Call& call, std::string_view name);
Result<const Volume*> volume_in(const Records& records, const std::string& name);
// A path that names a snapshot also finds a deleted volume that keeps it.
Result<const Volume*> volume_meant(const Records& records, const Call& call);

template <class Request>
using VolumeRequest = Result<void> (*)(const World&, const VolumeEdit&, const Request&);

template <class Request>
Result<v1::Volume> edit_volume(const Api& api, VolumeRequest<Request> change, Call& call,
                               const Request& request) {
  std::string id;
  const ClusterState::View records = TRY(api.apply([&](const Edit& edit) -> Result<void> {
    const Volume& volume = *TRY(volume_meant(edit.world.records, call));
    id = volume.id;
    return change(edit.world, edit.changes.edit(volume), request);
  }));
  return api.describe(*records, id);
}

template <class Request>
Route editing(const Api& api, Route route, VolumeRequest<Request> change) {
  return served_by<Request>(std::move(route), std::bind_front(edit_volume<Request>, std::cref(api), change));
}

}  // namespace drover
