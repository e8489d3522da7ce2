#include "manager/api/backup_catalog.h"
#include "manager/api/fields.h"
#include "manager/api/listing.h"
#include "manager/api/volume_calls.h"
#include "manager/messages/names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kLongestWait = std::chrono::seconds{1};

Result<std::string> list_volumes(const Api& api, Call& call) {
  const bool with_hidden = TRY(flag_in(call, "hidden"));
  ListReply list = TRY(ListReply::open(call));
  const ClusterState::View records = api.state.view();
  TRY(list.add(records->index, By::kName, "", [&](const std::string& id, auto& items) {
    if (with_hidden || !records->volumes.at(id)->status.hidden())
      items.push_back({id, to_json(api.describe(*records, id))});
  }));
  return list.finish<v1::VolumeList>();
}

Result<v1::Volume> get_volume(const Api& api, Call& call) {
  const Revision known =
      call.query.text("changedFrom").empty() ? kAbsent : TRY(call.query.number("changedFrom"));
  const std::string id{call.query.text("id")};
  ClusterState::View records = api.state.view();
  const auto find = [&]() -> const Volume* {
    const Volume* volume = id.empty() ? records->volume_named(call.names[0]) : find_in(records->volumes, id);
    return volume != nullptr && volume->name() == call.names[0] ? volume : nullptr;
  };
  const auto is_unchanged = [&] {
    return find() != nullptr && records->volumes.at(find()->id).revision() == known;
  };
  // Parked, because all the front ends of a lost node wait here at once.
  if (is_unchanged()) {
    call.park([&, deadline = monotonic_now() + kLongestWait] {
      while (is_unchanged() && monotonic_now() < deadline && !call.stop.stop_requested())
        records = api.state.await_change(*records, deadline, call.stop);
    });
  }
  if (find() == nullptr) return not_found("volume", call.names[0]);
  return api.describe(*records, find()->id);
}

Result<v1::Volume> post_volume(const Api& api, Call& call, const v1::CreateVolumeRequest& request) {
  if (const Result<DataSource> source = parse_data_source(request.data_source());
      source && !source->backup.empty() && api.state.view()->volume_named(request.name()) == nullptr)
    TRY(look_for_backup(api, source->volume, source->backup, call.stop).while_doing("dataSource"));
  std::string id;
  const ClusterState::View records = TRY(api.apply([&](const Edit& edit) -> Result<void> {
    id = TRY(create_volume(edit, request));
    call.created = edit.changes.has_changed<Volume>(id);
    return {};
  }));
  return api.describe(*records, id);
}

Result<v1::Nothing> remove_volume(const Api& api, Call& call) {
  const bool force = TRY(flag_in(call, "force"));
  TRY(api.apply([&](const Edit& edit) { return delete_volume(edit, call.names[0], force); }));
  return v1::Nothing{};
}

}  // namespace

Result<bool> flag_in(const Call& call, std::string_view name) {
  const std::string_view text = call.query.text(name);
  return text.empty() ? false : parse_boolean(text).while_doing(name);
}

Result<const Volume*> volume_in(const Records& records, const std::string& name) {
  const Volume* volume = records.volume_named(name);
  if (volume == nullptr) return not_found("volume", name);
  return volume;
}

Result<const Volume*> volume_meant(const Records& records, const Call& call) {
  if (call.names.size() == 1) return volume_in(records, call.names[0]);
  const Volume* holder = records.holder_of(call.names[0], call.names[1]);
  if (holder == nullptr) return not_found("snapshot", call.names[1]);
  return holder;
}

std::vector<Route> volume_routes(const Api& api) {
  const auto with_api = [&api](auto handler) { return std::bind_front(handler, std::cref(api)); };
  const std::string volume = "/v1/volumes/{volume}";

  return {
      streamed_by<v1::VolumeList>(
          paged({"GET",
                 "/v1/volumes",
                 "listVolumes",
                 "List the volumes",
                 {{"hidden", "true to include deleted volumes that still hold data"}}}),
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
                       "Delete a volume. Its data stays while clones need it",
                       {{"force", "true to delete it although it is mapped or mounted, or CSI uses it"}}},
                      with_api(remove_volume)),
      editing(api, {"POST", volume + "/attach", "attachVolume", "Add or renew a ticket"}, attach_volume),
      editing(api, {"POST", volume + "/detach", "detachVolume", "Remove a ticket"}, detach_volume),
      editing(api, {"POST", volume + "/move", "moveVolume", "Hand the controller to another node"},
              move_volume),
      editing(api,
              {"POST", volume + "/restart", "restartVolume",
               "Start the controller and the replicas again, on the installed program"},
              restart_volume),
      editing(api, {"POST", volume + "/finish-import", "finishImport", "Declare an import whole"},
              finish_import),
      editing(api,
              {"POST", volume + "/flatten", "flattenVolume",
               "Make a linked or lazy clone independent of its source"},
              flatten_volume),
      editing(api,
              {"POST", volume + "/scrub", "scrubVolume",
               "Check every block on every replica, and repair the damaged ones"},
              scrub_volume),
      editing(api, {"POST", volume + "/revert", "revertVolume", "Go back to a snapshot"}, revert_volume),
      editing(api,
              {"POST", volume + "/salvage", "salvageVolume",
               "Start a faulted volume from the newest reachable replica, which may lack writes"},
              salvage_volume),
  };
}

}  // namespace drover
