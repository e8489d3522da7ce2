#include "engine/reader/reader_daemon.h"

#include "engine/device/names.h"
#include "engine/rpc/rpc_service.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using google::protobuf::Empty;

RpcService reader_service(SnapshotReader& reader, Frontend& frontend, const std::string& instance) {
  RpcService service{"drover.v1.ControllerService",
                     [instance](const RpcContext& call) { return check_instance(call, instance); }};
  const auto report = [&reader, &frontend](const Empty&) {
    v1::VolumeReport reply = reader.report();
    frontend.describe(*reply.mutable_info());
    v1::Counters& counters = *reply.add_counters() = frontend.counters();
    // It has no data of its own.
    counters.set_base_reads(counters.io().at("read").requests());
    counters.set_base_read_bytes(counters.io().at("read").bytes());
    return reply;
  };
  service.on<Empty>("VolumeReportGet", report);
  service.on<Empty>("VolumeGet", [report](const Empty& request) { return report(request).info(); });
  service.on<v1::FrontendSetRequest>("FrontendSet",
                                     [&frontend](const auto& request) { return frontend.set(request); });
  service.on<v1::FlattenOrder>("FlattenSet",
                               [&reader](const auto& order) { return reader.set_sources(order); });
  service.on<v1::ExportSpec>("VolumeExport", [&reader](const auto& spec, const RpcContext& call) {
    return reader.export_volume(spec, call.stop);
  });
  return service;
}

}  // namespace

Result<void> run_reader_daemon(const ReaderDaemonOptions& options, const std::stop_token& stop) {
  const std::string& name = options.reader.volume;
  TRY(check_snapshot_name(options.reader.snapshot));
  Frontend::Door door = TRY(claim_ports(options, name));
  auto started = SnapshotReader::start(options.reader, options.listen, stop);
  if (stop.stop_requested()) return {};
  const std::unique_ptr<SnapshotReader> reader = TRY(std::move(started));
  Frontend frontend{
      {name, std::bind_front(&SnapshotReader::open_device, reader.get())}, std::move(door), options.insecure};
  const auto rpc_server =
      TRY(start_rpc_server(options.listen, {reader_service(*reader, frontend, options.instance)}));
  log_info("{} reads the snapshot {}, and is listening on {}", name, quote(options.reader.snapshot),
           options.listen.text());
  TRY(options.ready_file.create());
  return options.ready_file.watch(stop);
}

}  // namespace drover
