#include "engine/reader/reader_daemon.h"

#include "engine/controller/report_calls.h"
#include "engine/device/names.h"
#include "engine/rpc/rpc_service.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using google::protobuf::Empty;

RpcService reader_service(SnapshotReader& reader, VolumeEndpoint& endpoint, const std::string& instance) {
  RpcService service{"drover.v1.ControllerService",
                     [instance](const RpcContext& call) { return check_instance(call, instance); }};
  const auto report = [&reader, &endpoint] {
    v1::VolumeReport reply = reader.report();
    endpoint.describe(*reply.mutable_info());
    v1::Counters& counters = *reply.add_counters() = endpoint.counters();
    // It has no data of its own.
    counters.set_base_reads(counters.io().at("read").requests());
    counters.set_base_read_bytes(counters.io().at("read").bytes());
    return reply;
  };
  add_report_calls(service, reader.changes, endpoint, report);
  service.on<Empty>("VolumeGet", [report](const Empty&) { return report().info(); });
  service.on<v1::FrontendSetRequest>("FrontendSet",
                                     [&endpoint](const auto& request) { return endpoint.set(request); });
  service.on<v1::FlattenOrder>("FlattenSet",
                               [&reader](const auto& order) { return reader.set_sources(order); });
  service.on<v1::ExportSpec>("VolumeExport", [&reader](const auto& spec, const RpcContext& call) {
    return reader.export_volume(spec, call.stop);
  });
  return service;
}

struct ReaderDaemon final : VolumeDaemon {
  void close() override {
    rpc_server.reset();
    endpoint.reset();
  }

  std::unique_ptr<SnapshotReader> reader;
  std::optional<SessionTable> sessions;
  std::unique_ptr<VolumeEndpoint> endpoint;
  std::unique_ptr<RpcServer> rpc_server;
};

}  // namespace

Result<std::unique_ptr<VolumeDaemon>> start_reader_daemon(const ReaderDaemonOptions& options,
                                                          const std::stop_token& stop) {
  const std::string& name = options.reader.volume;
  TRY(check_snapshot_name(options.reader.snapshot));
  NbdListener listening = TRY(claim_ports(options, name));
  auto daemon = std::make_unique<ReaderDaemon>();
  daemon->reader = TRY(SnapshotReader::start(options.reader, options.listen, stop));
  SnapshotReader& reader = *daemon->reader;
  // A snapshot never changes, and takes no writes.
  const auto open_session =
      [&reader, id = options.reader.snapshot_id](const SessionPtr& /*session*/) -> Result<OpenedSession> {
    return OpenedSession{TRY(reader.open_device("")), {.content_id = id}};
  };
  daemon->endpoint = std::make_unique<VolumeEndpoint>(
      VolumeEndpoint::Served{{name, std::bind_front(&SnapshotReader::open_device, &reader)},
                             open_session,
                             daemon->sessions.emplace(reader.changes),
                             reader.changes},
      std::move(listening), options.insecure);
  daemon->rpc_server =
      TRY(start_rpc_server(options.listen, {reader_service(reader, *daemon->endpoint, options.instance)}));
  log_info("{} reads the snapshot {}, and is listening on {}", name, quote(options.reader.snapshot),
           options.listen.text());
  return daemon;
}

}  // namespace drover
