#include "engine/app/output.h"

#include <nlohmann/json.hpp>

#include "engine/replica/names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using Json = nlohmann::ordered_json;

void print(const Json& json) {
  fmt::print("{}\n", json.dump(1, '\t', false, Json::error_handler_t::replace));
}

}  // namespace

void print_volume_info(const v1::VolumeInfo& volume) {
  const bool served = !volume.endpoint().empty();
  print({{"name", volume.name()},
         {"size", volume.size()},
         {"replicaCount", volume.replicas_size()},
         {"endpoint", volume.endpoint()},
         {"frontend", served ? "nbd" : ""},
         {"frontendState", served ? "up" : "down"}});
}

void print_snapshot_chain(const v1::SnapshotListResponse& snapshots) {
  std::map<std::string, const v1::LayerInfo*> unvisited;
  for (const v1::LayerInfo& layer : snapshots.layers()) unvisited[layer.name()] = &layer;
  fmt::print("ID\n");
  for (auto next = unvisited.extract(kHeadName); next; next = unvisited.extract(next.mapped()->parent())) {
    if (next.key() != kHeadName && !next.mapped()->removed()) fmt::print("{}\n", printable(next.key()));
  }
}

void print_snapshot_info(const v1::SnapshotListResponse& snapshots) {
  Json all = Json::object();
  for (const v1::LayerInfo& layer : snapshots.layers()) {
    all[layer.name()] = {{"name", layer.name()},
                         {"parent", layer.parent()},
                         {"children", Json::object()},
                         {"removed", layer.removed()},
                         {"usercreated", layer.user_created()},
                         {"created", layer.created()},
                         {"size", std::to_string(layer.allocated_bytes())},
                         {"labels", Labels{layer.labels().begin(), layer.labels().end()}},
                         {"id", layer.id()},
                         {"volumeSize", std::to_string(layer.size())},
                         {"source", layer.source()}};
  }
  for (const v1::LayerInfo& layer : snapshots.layers()) {
    if (!layer.parent().empty()) all[layer.parent()]["children"][layer.name()] = true;
  }
  print(all);
}

void print_clone_status(const v1::CloneStatusByReplica& statuses) {
  Json all = Json::object();
  for (const auto& [address, status] :
       std::map<std::string, v1::CloneStatus>{statuses.replicas().begin(), statuses.replicas().end()}) {
    all[address] = {{"isCloning", status.state() == "in_progress"},
                    {"error", status.error()},
                    {"progress", status.progress()},
                    {"state", status.state()},
                    {"fromReplicaAddress", status.from_replica_address()},
                    {"snapshotName", status.snapshot_name()},
                    {"bytesDone", status.bytes_done()},
                    {"bytesTotal", status.bytes_total()}};
  }
  print(all);
}

}  // namespace drover
