#include "manager/api/fields.h"
#include "manager/api/volume_calls.h"

namespace drover {
namespace {

// With what only the other volumes' records tell.
v1::Snapshot described(const Records& records, const v1::Volume& volume, v1::Snapshot snapshot) {
  std::set<const v1::Volume*> kin;
  for (const By what : {By::kSource, By::kNamedRecord})
    std::ranges::copy(records.volumes_by(what, volume.id()), std::inserter(kin, kin.end()));
  for (const v1::Volume* other : kin) {
    const v1::CloneStatus& clone = other->clone_status();
    const bool is_of_it = clone.source_id() == volume.id() && clone.snapshot() == snapshot.name() &&
                          (clone.snapshot_id().empty() || clone.snapshot_id() == snapshot.id());
    const bool reads_it =
        other->origin().volume_id() == volume.id() && other->origin().snapshot() == snapshot.name();
    if (reads_it && snapshot.state() == word::kDeleting) snapshot.set_hidden(true);
    if (!other->deleting() && (reads_it || (is_of_it && (is_cloning(*other) || relies_on_source(*other)))))
      snapshot.add_clones(other->name());
  }
  std::sort(snapshot.mutable_clones()->begin(), snapshot.mutable_clones()->end());
  return snapshot;
}

// Of one name, or of all volumes.
Result<v1::SnapshotList> list_snapshots(const Api& api, Call& call) {
  const bool with_hidden = TRY(flag_in(call, "hidden"));
  v1::SnapshotList list;
  const ClusterState::View records = api.state.view();
  std::vector<const v1::Volume*> volumes;
  if (call.names.empty()) {
    for (const auto& [id, volume] : records->volumes) volumes.push_back(volume.get());
  } else {
    volumes = records->volumes_by(By::kName, call.names[0]);
  }
  for (const v1::Volume* volume : volumes) {
    for (const v1::Snapshot& snapshot : volume->snapshots()) {
      v1::Snapshot item = described(*records, *volume, snapshot);
      if (item.hidden() ? with_hidden : !volume->hidden() || item.keep()) *list.add_items() = std::move(item);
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
  const v1::Volume& volume = *TRY(volume_meant(*records, call));
  return described(*records, volume, *find_snapshot(volume, call.names[1]));
}

Result<v1::SnapshotList> list_freezes(const Api& api, Call& call) {
  v1::SnapshotList list;
  for (const ClusterState::View records = api.state.view();
       const v1::Volume* volume : records->volumes_by(By::kFreezeNode, call.query.text("client"))) {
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

std::vector<Route> snapshot_routes(const Api& api) {
  const auto with_api = [&api](auto handler) { return std::bind_front(handler, std::cref(api)); };
  const std::string volume = "/v1/volumes/{volume}";
  const std::string snapshot = volume + "/snapshots/{snapshot}";
  const auto listing = [](Route route) {
    route.query = {{"hidden", "true to include deleted snapshots that volumes still read from"}};
    return route;
  };
  return {
      served_by<void>(listing({"GET", "/v1/snapshots", "listAllSnapshots", "List every volume's snapshots"}),
                      with_api(list_snapshots)),
      served_by<void>(listing({"GET", volume + "/snapshots", "listSnapshots", "List a volume's snapshots"}),
                      with_api(list_snapshots)),
      served_by<v1::CreateSnapshotRequest>(
          {"POST", volume + "/snapshots", "createSnapshot", "Take a snapshot", {}, true},
          with_api(post_snapshot)),
      served_by<void>({"GET", snapshot, "getSnapshot", "Describe a snapshot"}, with_api(get_snapshot)),
      served_by<void>(
          {"DELETE", snapshot, "deleteSnapshot", "Delete a snapshot. Its data stays while clones need it"},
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
