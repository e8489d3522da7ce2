#include "manager/api/fields.h"
#include "manager/api/freeze_watch.h"
#include "manager/api/listing.h"
#include "manager/api/volume_calls.h"

namespace drover {
namespace {

// Of one name, or of all volumes.
Result<std::string> list_snapshots(const Api& api, Call& call) {
  const bool with_hidden = TRY(flag_in(call, "hidden"));
  const std::string name = call.names.empty() ? "" : call.names[0];
  ListReply list = TRY(ListReply::open(call));
  const ClusterState::View records = api.state.view();
  bool has_any = false;
  TRY(list.add(records->index, By::kName, name, [&](const std::string& id, auto& items) {
    const Volume& volume = *records->volumes.at(id);
    for (const Snapshot& snapshot : volume.snapshots) {
      const v1::Snapshot item = describe_snapshot({*records, *api.node_views()}, volume, snapshot);
      if (item.hidden() ? !with_hidden : volume.status.hidden() && !item.keep()) continue;
      items.push_back({position_by_time(item.created(), item.name(), id), to_json(item)});
      has_any = true;
    }
  }));
  if (!name.empty() && !has_any) TRY(volume_in(*records, name));
  return list.finish<v1::SnapshotList>();
}

Result<v1::Snapshot> get_snapshot(const Api& api, Call& call) {
  const ClusterState::View records = api.state.view();
  const Volume& volume = *TRY(volume_meant(*records, call));
  return describe_snapshot({*records, *api.node_views()}, volume, *find_snapshot(volume, call.names[1]));
}

Result<v1::SnapshotList> list_freezes(const Api& api, const std::shared_ptr<FreezeWatch>& watch, Call& call) {
  // Within the time for which a client waits for a reply.
  constexpr Duration kLongestWait = std::chrono::seconds{20};
  const std::string client{call.query.text("client")};
  if (TRY(flag_in(call, "wait")))
    call.park([&] { watch->await(client, monotonic_now() + kLongestWait, call.stop); });
  return freezes_awaited_from(*api.state.view(), client);
}

Result<v1::Snapshot> note_frozen(const Api& api, Call& call, const v1::Nothing& /*request*/) {
  TRY(api.apply([&call](const Edit& edit) -> Result<void> {
    const Volume& volume = *TRY(volume_meant(edit.world.records, call));
    if (needs_freeze(volume, *find_snapshot(volume, call.names[1])))
      *edit.changes.edit(volume).snapshot(call.names[1]).mutable_frozen_at() = stamp_of(edit.world.now);
    return {};
  }));
  return get_snapshot(api, call);
}

Result<v1::Snapshot> post_snapshot(const Api& api, Call& call, const v1::CreateSnapshotRequest& request) {
  call.created = api.state.view()->holder_of(call.names[0], request.name()) == nullptr;
  const v1::Volume volume = TRY(edit_volume(api, create_snapshot, call, request));
  return *find_by(volume.snapshots(), request.name(), &v1::Snapshot::name);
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
    return paged(route);
  };
  return {
      streamed_by<v1::SnapshotList>(
          listing({"GET", "/v1/snapshots", "listAllSnapshots", "List every volume's snapshots"}),
          with_api(list_snapshots)),
      streamed_by<v1::SnapshotList>(
          listing({"GET", volume + "/snapshots", "listSnapshots", "List a volume's snapshots"}),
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
      served_by<void>(
          {"GET",
           "/v1/freezes",
           "listFreezes",
           "List the snapshots that wait for a filesystem to be frozen",
           {{"client", "The node that has it mounted"},
            {"wait", "true to wait up to 20 s for there to be one"}}},
          std::bind_front(list_freezes, std::cref(api), std::make_shared<FreezeWatch>(api.state))),
      served_by<v1::Nothing>(
          {"POST", snapshot + "/frozen", "noteFrozen", "Say that it is frozen, and will be for 20 s"},
          with_api(note_frozen)),
  };
}

}  // namespace drover
