// What people and their monitors look at.

#include "manager/api/fields.h"
#include "manager/api/views.h"
#include "manager/api/volume_calls.h"
#include "manager/metrics/exposition.h"
#include "manager/model/jobs.h"

namespace drover {
namespace {

Result<v1::JobList> get_jobs(const Api& api, Call& /*call*/) { return list_jobs(*api.state.view()); }

Result<v1::EventList> get_events(const Api& api, Call& call) {
  const ClusterState::View records = api.state.view();
  const Volume* volume = records->volume_named(call.names[0]);
  for (const Volume* deleted : records->volumes_by(By::kName, call.names[0])) {
    if (volume == nullptr) volume = deleted;
  }
  const record::EventLog* log = volume == nullptr ? nullptr : find_in(records->event_logs, volume->id);
  if (volume != nullptr) return log == nullptr ? v1::EventList{} : view_of(*log);
  for (const std::string& id : records->index.ids(By::kDeletedVolume, call.names[0])) {
    const record::EventLog& other = *records->event_logs.at(id);
    if (log == nullptr || time_of(other.deleted()) > time_of(log->deleted())) log = &other;
  }
  if (log == nullptr) return not_found("volume", call.names[0]);
  return view_of(*log);
}

Result<v1::DataMap> get_map(const Api& api, Call& call) {
  const ClusterState::View records = api.state.view();
  const Volume* volume = TRY(volume_in(*records, call.names[0]));
  TRY(check_cloned(*volume));
  v1::ReplicaMapRequest request;
  request.set_snapshot(std::string{call.query.text("snapshot")});
  if (!request.snapshot().empty() && find_snapshot(*volume, request.snapshot()) == nullptr)
    return not_found("snapshot", request.snapshot());
  if (is_shallow(*volume)) {
    request.set_snapshot(volume->status.origin().snapshot());
    volume = find_in(records->volumes, volume->status.origin().volume_id());
    if (volume == nullptr) return not_found("snapshot", request.snapshot());
  }
  const auto nodes = api.node_views();
  Result<v1::DataMap> map = fail(ErrorCode::kRefused, "no whole replica of {} is reachable", volume->name());
  for (const record::Replica& replica : volume->replicas()) {
    if (map || !is_usable(replica) || !World{*records, *nodes}.is_ready(replica.node())) continue;
    request.set_name(replica.name());
    map = api.map_replica(replica.node(), request, call.stop);
  }
  return map;
}

Result<v1::Caller> get_caller(Call& call) {
  v1::Caller caller;
  caller.set_role(std::string{name_of(call.role)});
  return caller;
}

}  // namespace

std::vector<Route> status_routes(const Api& api) {
  const auto with_api = [&api](auto handler) { return std::bind_front(handler, std::cref(api)); };
  const auto metrics = [&api](Call& /*call*/) {
    const ClusterState::View records = api.state.view();
    return expose_metrics(*records, describe_nodes({*records, *api.node_views()}), api.readings(),
                          api.state.health(), api.leads());
  };
  return {
      served_by<void>({"GET", "/v1/jobs", "listJobs", "List the transfers that run or wait"},
                      with_api(get_jobs)),
      served_by<void>({"GET", "/v1/volumes/{volume}/events", "listEvents",
                       "List a volume's latest events, until a day after its deletion"},
                      with_api(get_events)),
      served_by<void>({"GET",
                       "/v1/volumes/{volume}/map",
                       "getDataMap",
                       "Show where a volume has data, attached or not",
                       {{"snapshot", "Show that instead of the volume as it is now"}}},
                      with_api(get_map)),
      served_by<void>({"GET", "/v1/caller", "getCaller", "Tell the caller its role"}, get_caller),
      {.method = "GET", .path = "/metrics", .content_type = kMetricsContentType, .serve = metrics},
  };
}

}  // namespace drover
