#include "engine/app/output.h"

#include <fmt/ranges.h>
#include <nlohmann/json.hpp>

#include "engine/device/names.h"
#include "engine/rpc/job_status.h"
#include "proto/flatten_rules.h"
#include "sparse/base/text.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

using Json = nlohmann::ordered_json;

void print(const Json& json) {
  print_to(stdout, "{}\n", json.dump(1, '\t', false, Json::error_handler_t::replace));
}

template <class Value, class Describe>
void print_by_replica(const google::protobuf::Map<std::string, Value>& replicas, Describe describe) {
  Json all = Json::object();
  for (const auto& [address, value] : std::map<std::string, Value>{replicas.begin(), replicas.end()})
    all[address] = describe(value);
  print(all);
}

Json describe_status(const v1::JobStatus& status, const char* running_key, const Json& more) {
  Json json{{running_key, status.state() == kJobInProgress},
            {"error", status.error()},
            {"progress", status.progress()},
            {"state", status.state()}};
  json.update(more);
  json.update({{"bytesDone", status.bytes_done()}, {"bytesTotal", status.bytes_total()}});
  return json;
}

}  // namespace

void print_volume_info(const v1::VolumeInfo& volume) {
  Json replicas = Json::array();
  for (const v1::ReplicaState& state : volume.replicas()) {
    replicas.push_back({{"address", state.address()},
                        {"mode", v1::ReplicaState::Mode_Name(state.mode())},
                        {"reason", state.reason()}});
  }
  const bool served = !volume.endpoint().empty();
  print({{"name", volume.name()},
         {"size", volume.size()},
         {"replicaCount", volume.replicas_size()},
         {"endpoint", volume.endpoint()},
         {"frontend", served ? "nbd" : ""},
         {"frontendState", served ? "up" : "down"},
         // An expansion has ended by the time that its command does.
         {"isExpanding", false},
         {"lastExpansionError", ""},
         {"damage", std::vector<std::string>{volume.damage().begin(), volume.damage().end()}},
         {"snapshotMaxCount", volume.snapshot_limit()},
         {"fault", volume.fault()},
         {"replicas", replicas}});
}

void print_snapshot_chain(const v1::SnapshotListResponse& snapshots) {
  std::map<std::string, const v1::LayerInfo*> unvisited;
  for (const v1::LayerInfo& layer : snapshots.layers()) unvisited[layer.name()] = &layer;
  print_to(stdout, "ID\n");
  for (auto next = unvisited.extract(kHeadName); next; next = unvisited.extract(next.mapped()->parent())) {
    if (next.key() != kHeadName && !next.mapped()->removed()) print_to(stdout, "{}\n", printable(next.key()));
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
                         {"originId", layer.origin_id()},
                         {"volumeSize", std::to_string(layer.size())},
                         {"source", layer.source()}};
  }
  for (const v1::LayerInfo& layer : snapshots.layers()) {
    if (!layer.parent().empty()) all[layer.parent()]["children"][layer.name()] = true;
  }
  print(all);
}

void print_new_snapshot(const v1::SnapshotCreateResponse& snapshot, bool as_json) {
  Json replicas = Json::object();
  for (const auto& replica : snapshot.replicas()) {
    replicas[replica.address()] = {{"taken", replica.taken()}, {"reason", replica.reason()}};
    if (!as_json && snapshot.replicas_size() > 1)
      print_to(stderr, "{}: {}\n", replica.address(),
               replica.taken() ? "taken" : "skipped: " + replica.reason());
  }
  if (!as_json) return print_to(stdout, "{}\n", snapshot.name());
  print({{"name", snapshot.name()},
         {"id", snapshot.id()},
         {"created", snapshot.created()},
         {"pauseMicroseconds", snapshot.pause_microseconds()},
         {"replicas", replicas}});
}

void print_replicas(const v1::VolumeInfo& volume) {
  std::size_t width = 0;
  for (const v1::ReplicaState& state : volume.replicas()) width = std::max(width, state.address().size());
  print_to(stdout, "{:{}} MODE CHAIN\n", "ADDRESS", width);
  for (const v1::ReplicaState& state : volume.replicas()) {
    const std::string chain = printable(fmt::format("[{}]", fmt::join(state.chain(), " ")));
    print_to(stdout, "{:{}} {:4} {}\n", state.address(), width, v1::ReplicaState::Mode_Name(state.mode()),
             chain);
  }
}

void print_clone_status(const v1::StatusByReplica& statuses) {
  print_by_replica(statuses.replicas(), [](const v1::JobStatus& status) {
    return describe_status(
        status, "isCloning",
        {{"fromReplicaAddress", status.from_replica_address()}, {"snapshotName", status.snapshot_name()}});
  });
}

void print_dependencies(const v1::Dependencies& dependencies) {
  const bool is_cloned = is_flattened(dependencies, kEveryLevel);
  print({{"stage", is_cloned ? "cloned" : "metadata-installed"},
         {"isFlattening", dependencies.working()},
         {"progress",
          is_cloned ? 100 : Progress{dependencies.bytes_done(), dependencies.bytes_total()}.percent()},
         {"bytesDone", dependencies.bytes_done()},
         {"bytesTotal", dependencies.bytes_total()},
         {"error", dependencies.error().empty() ? dependencies.trouble() : dependencies.error()},
         {"depth", dependencies.depth()},
         {"cloneDepth", dependencies.farthest_level()},
         {"sharedLayers", dependencies.shared_layers_size()}});
}

void print_rebuild_status(const v1::StatusByReplica& statuses) {
  print_by_replica(statuses.replicas(), [](const v1::JobStatus& status) {
    const std::string& source = status.from_replica_address();
    return describe_status(
        status, "isRebuilding",
        {{"fromReplicaAddress", source},
         {"fromReplicaAddressList", source.empty() ? Json::array() : Json::array({source})},
         {"waitingFor", status.waiting_for()}});
  });
}

void print_purge_status(const v1::StatusByReplica& statuses) {
  print_by_replica(statuses.replicas(), [](const v1::JobStatus& status) {
    return describe_status(status, "isPurging", {{"waitingFor", status.waiting_for()}});
  });
}

void print_hash_status(const v1::StatusByReplica& statuses) {
  print_by_replica(statuses.replicas(), [](const v1::JobStatus& status) {
    return describe_status(
        status, "isHashing",
        {{"checksum", status.checksum()}, {"silentlyCorrupted", status.silently_corrupted()}});
  });
}

void print_instances(const v1::InstanceStatuses& statuses) {
  Json all = Json::object();
  for (const v1::InstanceStatus& status : statuses.instances()) {
    const v1::InstanceSpec& spec = status.spec();
    const char* volume_kind = spec.has_controller() ? "controller" : "reader";
    all[spec.name()] = {{"kind", spec.has_replica() ? "replica" : volume_kind},
                        {"volume", spec.volume()},
                        {"listen", spec.listen()},
                        {"state", v1::InstanceStatus::State_Name(status.state())},
                        {"lastError", status.last_error()},
                        {"reopenings", status.reopenings()}};
  }
  print(all);
}

void print_scrub_reports(const v1::ScrubReportByReplica& reports) {
  print_by_replica(reports.replicas(), [](const v1::ScrubReport& report) {
    return Json{{"checkedBytes", report.checked_bytes()},
                {"damagedBlocks", report.damaged_blocks()},
                {"repairedBlocks", report.repaired_blocks()},
                {"rebuilt", report.rebuilt()},
                {"error", report.error()}};
  });
}

}  // namespace drover
