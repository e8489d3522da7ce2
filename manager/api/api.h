#pragma once

#include "manager/api/descriptions.h"
#include "manager/api/edits.h"
#include "manager/metrics/meter.h"
#include "manager/rest/route.h"
#include "manager/state/cluster_state.h"

namespace drover {

// What the routes work on. It must outlive them.
struct Api {
  ClusterState& state;
  std::function<std::shared_ptr<const NodeViews>()> node_views;
  std::function<Result<v1::DataMap>(const std::string& node, const v1::ReplicaMapRequest&,
                                    const std::stop_token&)>
      map_replica;
  std::function<Readings()> readings;
  std::function<bool()> leads;
  // Asks the agent at a node's recorded address.
  std::function<bool(const record::Node&, const std::stop_token&)> agent_answers;

  Result<ClusterState::View> apply(const std::function<Result<void>(const Edit&)>& change) const {
    return state.update([&](const Records& records, Changes& changes) {
      return change({World{records, *node_views(), this_task().runtime().wall_time()}, changes});
    });
  }
  v1::Volume describe(const Records& records, const std::string& volume_id) const {
    return describe_volume({records, *node_views()}, volume_id);
  }
};

std::vector<Route> volume_routes(const Api& api);
std::vector<Route> snapshot_routes(const Api& api);
std::vector<Route> backup_routes(const Api& api);
std::vector<Route> image_routes(const Api& api);
// Nodes, settings and health.
std::vector<Route> cluster_routes(const Api& api);
// Saving the records, and adopting replicas that have none.
std::vector<Route> record_routes(const Api& api);
// Jobs, events, data maps and metrics.
std::vector<Route> status_routes(const Api& api);

}  // namespace drover
