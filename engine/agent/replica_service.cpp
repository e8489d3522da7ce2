#include "engine/agent/replica_service.h"

#include "engine/agent/head_service.h"
#include "engine/agent/snapshot_service.h"
#include "engine/jobs/layer_repair.h"
#include "engine/jobs/messages.h"
#include "engine/jobs/scrub.h"
#include "engine/replica/copy_plans.h"
#include "engine/replica/upgrade.h"
#include "engine/rpc/rpc_service.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

using google::protobuf::Empty;

// Changes that follow each other more closely are pushed as one.
constexpr Duration kWatchInterval = std::chrono::milliseconds{50};
// What is left after that waits for a purge.
constexpr Duration kReclaimLimitBeforeSnapshot = std::chrono::seconds{1};

v1::Attachment attachment_of(const v1::Attachment& request) { return request; }
template <class Request>
v1::Attachment attachment_of(const Request& request) {
  return request.attachment();
}

// The calls of one service that only the present controller may make.
class AttachedCalls {
 public:
  AttachedCalls(RpcService& service, ReplicaHost& host) : service_{service}, host_{host} {}

  // `handler` returns a Result. If it takes a stop token, another controller's arrival stops that too.
  template <class Request, class Handler>
  void on(const char* method, Handler handler) {
    service_.on<Request>(method, [&host = host_, handler](const Request& request, const RpcContext& call) {
      if constexpr (std::is_invocable_v<const Handler&, const Request&>) {
        return host.as_attached(attachment_of(request), [&] { return handler(request); });
      } else {
        return host.as_attached(attachment_of(request), call.stop,
                                [&](const std::stop_token& stop) { return handler(request, stop); });
      }
    });
  }

  template <class Request, class Handler>
  void on_change(const char* method, Handler handler) {
    on<Request>(method, [&host = host_, handler](const Request& request) {
      return host.change_in_order(attachment_of(request), [&] { return handler(request); });
    });
  }

 private:
  RpcService& service_;
  ReplicaHost& host_;
};

void add_head_calls(AttachedCalls attached, Replica& replica, SyncAgent& agent) {
  attached.on<v1::Attachment>("ReplicaUpgrade", [&](const v1::Attachment&) -> Result<void> {
    TRY(upgrade_replica(replica.layers));
    agent.checksummer.wake();
    return {};
  });
  attached.on<v1::Attachment>("RecentWritesGet",
                              [&](const v1::Attachment&) { return get_recent_writes(replica); });
  attached.on<v1::RecentWritesExpireRequest>(
      "RecentWritesExpire", [&](const auto& request) { return expire_recent_writes(replica, request); });
  attached.on<v1::BlockSumsRequest>("BlockSumsGet",
                                    [&](const auto& request) { return get_block_sums(replica, request); });
}

RpcService replica_service(ReplicaHost& host, SyncAgent& agent) {
  RpcService service{"drover.v1.ReplicaService"};
  AttachedCalls attached{service, host};
  Replica& replica = host.replica();
  service.on<Empty>("ReplicaGet", [&](const Empty&) { return host.info(); });
  service.on_stream<Empty, v1::ReplicaHealth>(
      "ReplicaWatch", [&](const Empty&, const RpcContext& call, const auto& send) {
        replica.signals().changes.follow(kWatchInterval, call.stop, [&] { return send(host.health()); });
        return Result<void>{};
      });
  service.on<v1::ReplicaAttachRequest>("ReplicaAttach", [&](const auto& request) {
    Result<v1::ReplicaInfo> info = host.attach(request);
    if (info) agent.reclaimer.resume();  // Any rebuild has ended with its controller.
    return info;
  });
  service.on<v1::MembershipSetRequest>("MembershipSet",
                                       [&](const auto& request) { return host.set_membership(request); });
  attached.on_change<v1::SnapshotOrder>(
      "ReplicaRevert", [&](const auto& order) { return replica.snapshots.revert(order.snapshot_name()); });
  attached.on_change<v1::ReplicaExpandRequest>(
      "ReplicaExpand", [&](const auto& request) { return expand_replica(replica.layers, request.size()); });
  attached.on_change<v1::SnapshotPrepareRequest>("SnapshotPrepare", [&](const auto& request) {
    agent.reclaimer.catch_up(kReclaimLimitBeforeSnapshot);
    return replica.snapshots.prepare(from_message(request.snapshot()));
  });
  attached.on_change<v1::SnapshotCommitRequest>("SnapshotCommit", [&](const auto& request) {
    Result<void> committed = replica.snapshots.commit(request.snapshot_id());
    agent.checksummer.wake();
    return committed;
  });
  attached.on_change<v1::Attachment>("SnapshotAbort", [&](const v1::Attachment&) {
    replica.snapshots.abort();
    return Result<void>{};
  });
  attached.on_change<v1::SnapshotOrder>("SnapshotRemove", [&](const auto& order) {
    agent.hasher.cancel(order.snapshot_name());
    return replica.snapshots.remove(order.snapshot_name());
  });
  add_head_calls(attached, replica, agent);
  attached.on<v1::BlocksRepairRequest>("BlocksRepair",
                                       [&](const auto& request) { return repair_blocks(replica, request); });
  return service;
}

// What other replicas, and the manager, read from this one.
void add_source_calls(RpcService& service, ReplicaHost& host, SyncAgent& agent) {
  Replica& replica = host.replica();
  Exports& exports = agent.exports;
  service.on<v1::VolumeExportRequest>("VolumeExport", [&](const auto& request, const RpcContext& call) {
    return exports.export_volume(request, call.stop);
  });
  service.on<v1::LayerExportRequest>("LayerExport", [&](const auto& request, const RpcContext& call) {
    return exports.export_layer(request, call.stop);
  });
  service.on<v1::LayerRanges>("LayerDigests", [&](const auto& request, const RpcContext& call) {
    return exports.layer_digests(request, call.stop);
  });
  service.on<v1::ContentDigestRequest>("ContentDigest", [&](const auto& request, const RpcContext& call) {
    return exports.content_digest(request, call.stop);
  });
  service.on<v1::ExtentsQuery>("SnapshotExtents",
                               [&](const auto& query) { return exports.snapshot_extents(query); });
  service.on<v1::SnapshotReadRequest>("SnapshotRead", [&](const auto& request) {
    return replica.noting_damage(read_snapshot(replica, request));
  });
  service.on<v1::SnapshotMapRequest>("SnapshotMap",
                                     [&](const auto& request) { return map_snapshot(replica, request); });
  service.on<v1::LayersLinkRequest>("LayersLink",
                                    [&](const auto& request) { return link_layers(replica, request); });
  service.on<v1::BlocksGetRequest>("BlocksGet", [&](const auto& request) -> Result<v1::BlocksGetResponse> {
    TRY(replica.membership.check_id(request.replica_id()));
    return find_blocks(replica, request);
  });
  service.on_stream<v1::BackupOrder, v1::BackupReport>(
      "SnapshotBackup", [&](const auto& order, const RpcContext& call, const auto& send) {
        return agent.backups.run(order, send, call.stop);
      });
  service.on<Empty>("CountersGet", [&](const Empty&) { return agent.counters.read(); });
}

void add_clone_calls(AttachedCalls attached, ReplicaHost& host, SyncAgent& agent) {
  attached.on<v1::SnapshotCloneRequest>(
      "SnapshotClone", [&](const auto& request, const std::stop_token& stop) -> Result<void> {
        TRY(host.check_tree_call(request.attachment()));
        Result<void> cloned = agent.clone.run(request, stop);
        agent.checksummer.wake();
        TRY(std::move(cloned));
        agent.flattener.start();
        // A clone of clones may be too deep.
        if (!next_run_to_copy(host.replica().catalog()).empty()) agent.purger.start();
        return {};
      });
  attached.on<v1::Attachment>("SnapshotCloneStatus", [&](const v1::Attachment&) {
    return Result<v1::JobStatus>{agent.clone.status()};
  });
  attached.on<v1::Attachment>("SnapshotCloneCancel",
                              [&](const v1::Attachment&) { return agent.clone.cancel(); });
  attached.on<v1::FlattenSetRequest>(
      "FlattenSet", [&](const auto& request) { return agent.flattener.take_order(request); });
  attached.on<v1::Attachment>("TiesGet",
                              [&](const v1::Attachment&) { return agent.flattener.dependencies(); });
}

void add_maintenance_calls(AttachedCalls attached, ReplicaHost& host, SyncAgent& agent) {
  attached.on<v1::Attachment>("SnapshotPurge", [&](const v1::Attachment& call) {
    if (!host.purge_calls.admit(call)) return Result<void>{};
    agent.reclaimer.resume();
    agent.purger.start();
    return Result<void>{};
  });
  // Every release's controller calls this before a rebuild, and SnapshotPurge after it.
  attached.on<v1::Attachment>("SnapshotPurgeStop",
                              [&](const v1::Attachment& call, const std::stop_token& stop) -> Result<void> {
                                TRY(host.purge_calls.check(call));
                                agent.reclaimer.suspend();
                                return agent.purger.wind_up(stop);
                              });
  attached.on<v1::Attachment>("SnapshotPurgeStatus", [&](const v1::Attachment&) {
    return Result<v1::JobStatus>{agent.purger.status()};
  });
  attached.on<v1::SnapshotOrder>(
      "SnapshotHash", [&](const auto& order) { return agent.hasher.start(order.snapshot_name()); });
  attached.on<v1::SnapshotOrder>("SnapshotHashCancel", [&](const auto& order) {
    agent.hasher.cancel(order.snapshot_name());
    return Result<void>{};
  });
  attached.on<v1::SnapshotOrder>(
      "SnapshotHashStatus", [&](const auto& order) { return agent.hasher.status(order.snapshot_name()); });
  attached.on<v1::Attachment>("ScrubPlanGet", [&](const v1::Attachment&) { return agent.scrubber.plan(); });
  attached.on<v1::ScrubRequest>("Scrub", [&](const auto& request, const std::stop_token& stop) {
    return agent.scrubber.run(request, stop);
  });
}

void add_rebuild_calls(RpcService& service, ReplicaHost& host, SyncAgent& agent) {
  AttachedCalls attached{service, host};
  service.on<v1::RebuildBeginRequest>("RebuildBegin", [&](const auto& request, const RpcContext& call) {
    std::optional<Checksummer::Pause> pause;
    const auto quiesce = [&] {
      agent.flattener.stop();
      agent.purger.stop();
      agent.hasher.cancel_all();
      agent.rebuild.forget_progress();
      pause.emplace(agent.checksummer);
    };
    Result<v1::ReplicaInfo> begun = host.begin_rebuild(request, quiesce, call.stop);
    if (!begun && pause) agent.flattener.start();
    return begun;
  });
  attached.on<v1::RebuildPullRequest>("RebuildPull",
                                      [&](const auto& request, const std::stop_token& stop) -> Result<void> {
                                        TRY(host.rebuild_calls.check(request.attachment()));
                                        return agent.rebuild.pull(request, stop);
                                      });
  attached.on<v1::Attachment>(
      "RebuildStatus", [&](const v1::Attachment&) { return Result<v1::JobStatus>{agent.rebuild.status()}; });
  attached.on<v1::Attachment>("RebuildFinish", [&](const v1::Attachment& call) -> Result<void> {
    TRY(host.rebuild_calls.check(call));
    TRY(host.replica().rebuild.finish());
    agent.checksummer.wake();
    agent.flattener.start();
    return {};
  });
}

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_replica(const HostPort& address, ReplicaHost& host,
                                                 SyncAgent& agent) {
  RpcService sync_agent{"drover.v1.SyncAgentService"};
  add_source_calls(sync_agent, host, agent);
  add_clone_calls({sync_agent, host}, host, agent);
  add_maintenance_calls({sync_agent, host}, host, agent);
  add_rebuild_calls(sync_agent, host, agent);
  return start_rpc_server(address, {replica_service(host, agent), sync_agent});
}

}  // namespace drover
