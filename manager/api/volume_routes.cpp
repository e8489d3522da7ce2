#include "manager/api/api.h"
#include "manager/api/fields.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kLongestWait = std::chrono::seconds{1};

Result<bool> flag_in(const Call& call, std::string_view name) {
  const std::string_view text = call.query.text(name);
  if (text.empty() || text == "true" || text == "false") return text == "true";
  return fail(ErrorCode::kInvalid, "{}: {} is not true or false", name, quote(text));
}

Result<const v1::Volume*> volume_in(const Records& records, const std::string& name) {
  const v1::Volume* volume = records.volume_named(name);
  if (volume == nullptr) return not_found("volume", name);
  return volume;
}

// A path that names a snapshot also finds a deleted volume that keeps it.
Result<const v1::Volume*> volume_meant(const Records& records, const Call& call) {
  if (call.names.size() == 1) return volume_in(records, call.names[0]);
  const v1::Volume* holder = records.holder_of(call.names[0], call.names[1]);
  if (holder == nullptr) return not_found("snapshot", call.names[1]);
  return holder;
}

Result<v1::VolumeList> list_volumes(const Api& api, Call& call) {
  const bool with_hidden = TRY(flag_in(call, "hidden"));
  v1::VolumeList list;
  for (const ClusterState::View records = api.state.view(); const auto& [id, volume] : records->volumes) {
    if (with_hidden || !volume->hidden()) *list.add_items() = *volume;
  }
  std::sort(list.mutable_items()->pointer_begin(), list.mutable_items()->pointer_end(),
            [](const v1::Volume* left, const v1::Volume* right) {
              return std::tie(left->name(), left->id()) < std::tie(right->name(), right->id());
            });
  return list;
}

Result<v1::Volume> get_volume(const Api& api, Call& call) {
  const Revision known =
      call.query.text("changedFrom").empty() ? kAbsent : TRY(call.query.number("changedFrom"));
  const Clock::time_point deadline = Clock::now() + kLongestWait;
  for (ClusterState::View records = api.state.view();;
       records = api.state.await_change(*records, deadline, call.stop)) {
    const std::string id{call.query.text("id")};
    const v1::Volume* volume =
        id.empty() ? records->volume_named(call.names[0]) : find_in(records->volumes, id);
    if (volume == nullptr || volume->name() != call.names[0]) return not_found("volume", call.names[0]);
    if (volume->revision() != known || Clock::now() >= deadline || call.stop.stop_requested()) return *volume;
  }
}

Result<v1::Volume> post_volume(const Api& api, Call& call, const v1::CreateVolumeRequest& request) {
  std::string id;
  const ClusterState::View records = TRY(api.apply([&](const Edit& edit) -> Result<void> {
    id = TRY(create_volume(edit, request));
    call.created = edit.changes.volumes.contains(id);
    return {};
  }));
  return *records->volumes.at(id);
}

template <class Request>
using VolumeEdit = Result<void> (*)(const World&, v1::Volume&, const Request&);

template <class Request>
Result<v1::Volume> edit_volume(const Api& api, VolumeEdit<Request> change, Call& call,
                               const Request& request) {
  std::string id;
  const ClusterState::View records = TRY(api.apply([&](const Edit& edit) -> Result<void> {
    const v1::Volume& volume = *TRY(volume_meant(edit.world.records, call));
    id = volume.id();
    return change(edit.world, edit.changes.put(volume), request);
  }));
  return *records->volumes.at(id);
}

template <class Request>
Route editing(const Api& api, Route route, VolumeEdit<Request> change) {
  return served_by<Request>(std::move(route), std::bind_front(edit_volume<Request>, std::cref(api), change));
}

Result<v1::Nothing> remove_volume(const Api& api, Call& call) {
  const bool force = TRY(flag_in(call, "force"));
  TRY(api.apply([&](const Edit& edit) { return delete_volume(edit, call.names[0], force); }));
  return v1::Nothing{};
}

// Of one name, or of all volumes.
Result<v1::SnapshotList> list_snapshots(const Api& api, Call& call) {
  v1::SnapshotList list;
  const ClusterState::View records = api.state.view();
  for (const auto& [id, volume] : records->volumes) {
    if (!call.names.empty() && volume->name() != call.names[0]) continue;
    for (const v1::Snapshot& snapshot : volume->snapshots()) {
      if (!volume->hidden() || snapshot.keep()) *list.add_items() = snapshot;
    }
  }
  if (!call.names.empty() && list.items().empty()) TRY(volume_in(*records, call.names[0]));
  std::sort(list.mutable_items()->pointer_begin(), list.mutable_items()->pointer_end(),
            [](const v1::Snapshot* left, const v1::Snapshot* right) {
              return std::tuple{left->volume(), time_of(left->created()), left->name()} <
                     std::tuple{right->volume(), time_of(right->created()), right->name()};
            });
  return list;
}

Result<v1::Snapshot> get_snapshot(const Api& api, Call& call) {
  const ClusterState::View records = api.state.view();
  return *find_snapshot(*TRY(volume_meant(*records, call)), call.names[1]);
}

Result<v1::SnapshotList> list_freezes(const Api& api, Call& call) {
  v1::SnapshotList list;
  for (const ClusterState::View records = api.state.view(); const auto& [id, volume] : records->volumes) {
    if (find_by(volume->tickets(), call.query.text("client"), &v1::Ticket::client) == nullptr) continue;
    for (const v1::Snapshot& snapshot : volume->snapshots()) {
      if (needs_freeze(*volume, snapshot) && !snapshot.has_frozen_at()) *list.add_items() = snapshot;
    }
  }
  return list;
}

Result<v1::Snapshot> note_frozen(const Api& api, Call& call, const v1::Nothing& /*request*/) {
  TRY(api.apply([&call](const Edit& edit) -> Result<void> {
    v1::Volume& volume = edit.changes.put(*TRY(volume_meant(edit.world.records, call)));
    v1::Snapshot& snapshot = *find_by(*volume.mutable_snapshots(), call.names[1], &v1::Snapshot::name);
    if (needs_freeze(volume, snapshot)) *snapshot.mutable_frozen_at() = stamp_of(edit.world.now);
    return {};
  }));
  return get_snapshot(api, call);
}

Result<v1::Snapshot> post_snapshot(const Api& api, Call& call, const v1::CreateSnapshotRequest& request) {
  call.created = api.state.view()->holder_of(call.names[0], request.name()) == nullptr;
  const v1::Volume volume = TRY(edit_volume(api, create_snapshot, call, request));
  return *find_snapshot(volume, request.name());
}

Result<v1::Nothing> remove_snapshot(const Api& api, Call& call) {
  TRY(api.apply([&call](const Edit& edit) { return delete_snapshot(edit, call.names[0], call.names[1]); }));
  return v1::Nothing{};
}

}  // namespace

std::vector<Route> volume_routes(const Api& api) {
  const auto with_api = [&api](auto handler) { return std::bind_front(handler, std::cref(api)); };
  const std::string volume = "/v1/volumes/{volume}";
  const std::string snapshot = volume + "/snapshots/{snapshot}";
  return {
      served_by<void>({"GET",
                       "/v1/volumes",
                       "listVolumes",
                       "List the volumes",
                       {{"hidden", "true to include deleted volumes that still hold data"}}},
                      with_api(list_volumes)),
      served_by<v1::CreateVolumeRequest>(
          {"POST", "/v1/volumes", "createVolume", "Make a volume, or start a clone", {}, true},
          with_api(post_volume)),
      served_by<void>({"GET",
                       volume,
                       "getVolume",
                       "Describe a volume",
                       {{"changedFrom", "Wait up to a second for its revision to differ from this"},
                        {"id", "The volume of this id, also if it is deleted and hidden"}}},
                      with_api(get_volume)),
      editing(api, {"PATCH", volume, "updateVolume", "Expand a volume, or change its replica count"},
              update_volume),
      served_by<void>({"DELETE",
                       volume,
                       "deleteVolume",
                       "Delete a volume, once no clone reads from it",
                       {{"force", "true to delete it although CSI uses it"}}},
                      with_api(remove_volume)),
      editing(api, {"POST", volume + "/attach", "attachVolume", "Add or renew a ticket"}, attach_volume),
      editing(api, {"POST", volume + "/detach", "detachVolume", "Remove a ticket"}, detach_volume),
      editing(api, {"POST", volume + "/finish-import", "finishImport", "Declare an import whole"},
              finish_import),
      editing(api, {"POST", volume + "/revert", "revertVolume", "Go back to a snapshot"}, revert_volume),
      editing(api,
              {"POST", volume + "/salvage", "salvageVolume",
               "Start a faulted volume from the freshest replica at hand, which may lack writes"},
              salvage_volume),
      served_by<void>({"GET", "/v1/snapshots", "listAllSnapshots", "List every volume's snapshots"},
                      with_api(list_snapshots)),
      served_by<void>({"GET", volume + "/snapshots", "listSnapshots", "List a volume's snapshots"},
                      with_api(list_snapshots)),
      served_by<v1::CreateSnapshotRequest>(
          {"POST", volume + "/snapshots", "createSnapshot", "Take a snapshot", {}, true},
          with_api(post_snapshot)),
      served_by<void>({"GET", snapshot, "getSnapshot", "Describe a snapshot"}, with_api(get_snapshot)),
      served_by<void>(
          {"DELETE", snapshot, "deleteSnapshot", "Delete a snapshot, once no clone reads from it"},
          with_api(remove_snapshot)),
      editing(api,
              {"POST", snapshot + "/attach", "holdSnapshot",
               "Add or renew an export ticket on the volume that has a snapshot"},
              attach_volume),
      editing(api, {"POST", snapshot + "/detach", "releaseSnapshot", "Remove that ticket"}, detach_volume),
      editing(api,
              {"POST", snapshot + "/salvage", "salvageSnapshot", "Salvage the volume that has a snapshot"},
              salvage_volume),
      served_by<void>({"GET",
                       "/v1/freezes",
                       "listFreezes",
                       "List the snapshots that wait for a filesystem to be frozen",
                       {{"client", "The node that has it mounted"}}},
                      with_api(list_freezes)),
      served_by<v1::Nothing>(
          {"POST", snapshot + "/frozen", "noteFrozen", "Say that it is frozen, and will be for 20 s"},
          with_api(note_frozen)),
  };
}

}  // namespace drover
