#include "engine/agent/replica_service.h"

#include "engine/agent/messages.h"
#include "engine/agent/scrub.h"
#include "engine/agent/snapshot_service.h"
#include "engine/replica/copy_plans.h"
#include "engine/rpc/grpc_support.h"
#include "proto/replica.grpc.pb.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

using google::protobuf::Empty;
using grpc::ServerContext;
using grpc::Status;

// What is left after that waits for a purge.
constexpr Duration kReclaimLimitBeforeSnapshot = std::chrono::seconds{1};

class Handlers {
 public:
  Handlers(ReplicaHost& of, SyncAgent& with) : host{of}, agent{with}, replica{of.replica()} {}

 protected:
  // `action` may return nothing, a Result, or the reply.
  template <class Action, class... Reply>
  Status attached(const v1::Attachment& attachment, Action action, Reply*... reply) {
    const auto as_result = [&] {
      if constexpr (std::is_void_v<decltype(action())>) {
        action();
        return Result<void>{};
      } else if constexpr (std::is_base_of_v<google::protobuf::Message, decltype(action())>) {
        return Result<decltype(action())>{action()};
      } else {
        return action();
      }
    };
    return to_status(host.as_attached(attachment, as_result), reply...);
  }

  // Passes through the outcome of a call that may have made a new sealed layer.
  Result<void> sealed(Result<void> outcome) {
    agent.checksummer.wake();
    return outcome;
  }

  ReplicaHost& host;
  SyncAgent& agent;
  Replica& replica;
};

class ReplicaService final : public v1::ReplicaService::Service, Handlers {
 public:
  ReplicaService(ReplicaHost& of, SyncAgent& with) : Handlers{of, with} {}

  Status ReplicaGet(ServerContext*, const Empty*, v1::ReplicaInfo* reply) override {
    *reply = host.info();
    return Status::OK;
  }
  Status ReplicaAttach(ServerContext*, const v1::ReplicaAttachRequest* request,
                       v1::ReplicaInfo* reply) override {
    Result<v1::ReplicaInfo> attached = host.attach(*request);
    if (attached) agent.reclaimer.resume();  // Any rebuild has ended with its controller.
    return to_status(std::move(attached), reply);
  }
  Status MembershipSet(ServerContext*, const v1::MembershipSetRequest* request, Empty*) override {
    return to_status(host.set_membership(*request));
  }
  Status ReplicaRevert(ServerContext*, const v1::SnapshotOrder* request, Empty*) override {
    return attached(request->attachment(), [&] { return replica.revert(request->snapshot_name()); });
  }
  Status ReplicaExpand(ServerContext*, const v1::ReplicaExpandRequest* request, Empty*) override {
    return attached(request->attachment(), [&] { return replica.expand(request->size()); });
  }
  Status SnapshotPrepare(ServerContext*, const v1::SnapshotPrepareRequest* request, Empty*) override {
    return attached(request->attachment(), [&] {
      agent.reclaimer.catch_up(kReclaimLimitBeforeSnapshot);
      return replica.prepare_snapshot(from_message(request->snapshot()));
    });
  }
  Status SnapshotCommit(ServerContext*, const v1::SnapshotCommitRequest* request, Empty*) override {
    return attached(request->attachment(),
                    [&] { return sealed(replica.commit_snapshot(request->snapshot_id())); });
  }
  Status SnapshotAbort(ServerContext*, const v1::Attachment* request, Empty*) override {
    return attached(*request, [&] { replica.abort_snapshot(); });
  }
  Status SnapshotRemove(ServerContext*, const v1::SnapshotOrder* request, Empty*) override {
    return attached(request->attachment(), [&] {
      agent.hasher.cancel(request->snapshot_name());
      return replica.remove_snapshot(request->snapshot_name());
    });
  }
};

class SyncAgentService final : public v1::SyncAgentService::Service, Handlers {
 public:
  SyncAgentService(ReplicaHost& of, SyncAgent& with) : Handlers{of, with} {}

  Status VolumeExport(ServerContext* context, const v1::VolumeExportRequest* request, Empty*) override {
    return to_status(agent.exports.export_volume(*request, CallerWatch{*context}.token()));
  }
  Status SnapshotClone(ServerContext* context, const v1::SnapshotCloneRequest* request, Empty*) override {
    const auto clone = [&](const std::stop_token& stop) -> Result<void> {
      TRY(sealed(agent.clone.run(*request, stop)));
      agent.flattener.start();
      // A clone of clones may be too deep.
      if (!next_run_to_copy(replica.catalog()).empty()) agent.purger.start();
      return {};
    };
    return to_status(host.as_attached(request->attachment(), CallerWatch{*context}.token(), clone));
  }
  Status SnapshotCloneStatus(ServerContext*, const v1::Attachment* request, v1::JobStatus* reply) override {
    return attached(*request, [&] { return agent.clone.status(); }, reply);
  }
  Status SnapshotCloneCancel(ServerContext*, const v1::Attachment* request, Empty*) override {
    return attached(*request, [&] { return agent.clone.cancel(); });
  }

  Status SnapshotRead(ServerContext*, const v1::SnapshotReadRequest* request,
                      v1::SnapshotData* reply) override {
    return to_status(host.noting_damage(read_snapshot(replica, *request)), reply);
  }
  Status SnapshotMap(ServerContext*, const v1::SnapshotMapRequest* request, v1::MapPage* reply) override {
    return to_status(map_snapshot(replica, *request), reply);
  }
  Status LayersLink(ServerContext*, const v1::LayersLinkRequest* request,
                    v1::LayersLinkResponse* reply) override {
    return to_status(link_layers(replica, *request), reply);
  }
  Status FlattenSet(ServerContext*, const v1::FlattenSetRequest* request, Empty*) override {
    return attached(request->attachment(), [&] { return agent.flattener.take_order(*request); });
  }
  Status TiesGet(ServerContext*, const v1::Attachment* request, v1::Ties* reply) override {
    return attached(*request, [&] { return agent.flattener.ties(); }, reply);
  }
  Status CountersGet(ServerContext*, const Empty*, v1::Counters* reply) override {
    *reply = agent.counters.read();
    return Status::OK;
  }

  Status SnapshotBackup(ServerContext* context, const v1::BackupOrder* request,
                        grpc::ServerWriter<v1::BackupReport>* writer) override {
    const auto report = [writer](const v1::BackupReport& news) { writer->Write(news); };
    return to_status(agent.backups.run(*request, report, CallerWatch{*context}.token()));
  }

  Status SnapshotPurge(ServerContext*, const v1::Attachment* request, Empty*) override {
    return attached(*request, [&] {
      agent.reclaimer.resume();
      agent.purger.start();
    });
  }
  Status SnapshotPurgeStop(ServerContext* context, const v1::Attachment* request, Empty*) override {
    // Every release's controller calls this before a rebuild, and SnapshotPurge after it.
    const auto hold_layers_still = [&](const std::stop_token& stop) {
      agent.reclaimer.suspend();
      return agent.purger.wind_up(stop);
    };
    return to_status(host.as_attached(*request, CallerWatch{*context}.token(), hold_layers_still));
  }
  Status SnapshotPurgeStatus(ServerContext*, const v1::Attachment* request, v1::JobStatus* reply) override {
    return attached(*request, [&] { return agent.purger.status(); }, reply);
  }
  Status SnapshotHash(ServerContext*, const v1::SnapshotOrder* request, Empty*) override {
    return attached(request->attachment(), [&] { return agent.hasher.start(request->snapshot_name()); });
  }
  Status SnapshotHashCancel(ServerContext*, const v1::SnapshotOrder* request, Empty*) override {
    return attached(request->attachment(), [&] { agent.hasher.cancel(request->snapshot_name()); });
  }
  Status SnapshotHashStatus(ServerContext*, const v1::SnapshotOrder* request, v1::JobStatus* reply) override {
    return attached(
        request->attachment(), [&] { return agent.hasher.status(request->snapshot_name()); }, reply);
  }
  Status ContentDigest(ServerContext* context, const v1::ContentDigestRequest* request,
                       v1::JobStatus* reply) override {
    return to_status(agent.exports.content_digest(*request, CallerWatch{*context}.token()), reply);
  }

  Status SnapshotExtents(ServerContext*, const v1::ExtentsQuery* request, v1::ExtentsPage* reply) override {
    return to_status(agent.exports.snapshot_extents(*request), reply);
  }

  Status Scrub(ServerContext* context, const v1::ScrubRequest* request, v1::ScrubReport* reply) override {
    const auto run = [&](const std::stop_token& stop) {
      const LogScope scope{{.job = "scrub"}};
      host.forget_damage();
      return scrub(replica, *request, stop);
    };
    return to_status(host.as_attached(request->attachment(), CallerWatch{*context}.token(), run), reply);
  }
  Status BlocksGet(ServerContext*, const v1::BlocksGetRequest* request,
                   v1::BlocksGetResponse* reply) override {
    const Result<void> meant = host.check_id(request->replica_id());
    return meant ? to_status(find_blocks(replica, *request), reply) : to_status(meant);
  }

  Status RebuildBegin(ServerContext* context, const v1::RebuildBeginRequest* request,
                      v1::ReplicaInfo* reply) override {
    std::optional<Checksummer::Pause> pause;
    const auto quiesce = [&] {
      agent.flattener.stop();
      agent.purger.stop();
      agent.hasher.cancel_all();
      agent.rebuild.forget_progress();
      pause.emplace(agent.checksummer);
    };
    Result<v1::ReplicaInfo> begun = host.begin_rebuild(*request, quiesce, CallerWatch{*context}.token());
    if (!begun && pause) agent.flattener.start();
    return to_status(std::move(begun), reply);
  }
  Status RebuildPull(ServerContext* context, const v1::RebuildPullRequest* request, Empty*) override {
    const auto pull = [&](const std::stop_token& stop) {
      return agent.rebuild.pull(*request, host.has_seen_damage(), stop);
    };
    return to_status(host.as_attached(request->attachment(), CallerWatch{*context}.token(), pull));
  }
  Status RebuildStatus(ServerContext*, const v1::Attachment* request, v1::JobStatus* reply) override {
    return attached(*request, [&] { return agent.rebuild.status(); }, reply);
  }
  Status RebuildFinish(ServerContext*, const v1::Attachment* request, Empty*) override {
    return attached(*request, [&]() -> Result<void> {
      TRY(sealed(replica.finish_rebuild()));
      agent.flattener.start();
      return {};
    });
  }
  Status LayerDigests(ServerContext* context, const v1::LayerRanges* request,
                      v1::LayerDigestsResponse* reply) override {
    return to_status(agent.exports.layer_digests(*request, CallerWatch{*context}.token()), reply);
  }
  Status LayerExport(ServerContext* context, const v1::LayerExportRequest* request, Empty*) override {
    return to_status(agent.exports.export_layer(*request, CallerWatch{*context}.token()));
  }
};

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_replica(const HostPort& address, ReplicaHost& host,
                                                 SyncAgent& agent) {
  return start_rpc_server(address, {std::make_shared<ReplicaService>(host, agent),
                                    std::make_shared<SyncAgentService>(host, agent)});
}

}  // namespace drover
