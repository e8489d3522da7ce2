#include "engine/reader/reader_daemon.h"

#include "engine/replica/names.h"
#include "engine/rpc/grpc_support.h"
#include "proto/controller.grpc.pb.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using google::protobuf::Empty;
using grpc::ServerContext;
using grpc::Status;

class ReaderService final : public v1::ControllerService::Service {
 public:
  ReaderService(SnapshotReader& reader, Frontend& frontend, std::string instance)
      : reader_{reader}, frontend_{frontend}, instance_{std::move(instance)} {}

  Status VolumeGet(ServerContext* context, const Empty* request, v1::VolumeInfo* reply) override {
    v1::VolumeReport report;
    Status status = VolumeReportGet(context, request, &report);
    *reply = report.info();
    return status;
  }
  Status VolumeReportGet(ServerContext* context, const Empty*, v1::VolumeReport* reply) override {
    *reply = reader_.report();
    frontend_.describe(*reply->mutable_info());
    v1::Counters& counters = *reply->add_counters() = frontend_.counters();
    // It has no data of its own.
    counters.set_base_reads(counters.io().at("read").requests());
    counters.set_base_read_bytes(counters.io().at("read").bytes());
    return to_status(check_instance(*context, instance_));
  }
  Status FrontendSet(ServerContext* context, const v1::FrontendSetRequest* request, Empty*) override {
    return if_meant(context, [&] { return frontend_.set(*request); });
  }
  Status FlattenSet(ServerContext* context, const v1::FlattenOrder* request, Empty*) override {
    return if_meant(context, [&] { return reader_.set_sources(*request); });
  }
  Status VolumeExport(ServerContext* context, const v1::ExportSpec* request, Empty*) override {
    return if_meant(context, [&] { return reader_.export_volume(*request, CallerWatch{*context}.token()); });
  }

 private:
  Status if_meant(ServerContext* context, const std::function<Result<void>()>& action) const {
    const Result<void> meant = check_instance(*context, instance_);
    return to_status(meant ? action() : meant);
  }

  SnapshotReader& reader_;
  Frontend& frontend_;
  const std::string instance_;
};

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
  const auto rpc_server = TRY(start_rpc_server(
      options.listen, {std::make_shared<ReaderService>(*reader, frontend, options.instance)}));
  log_info("{} reads the snapshot {}, and is listening on {}", name, quote(options.reader.snapshot),
           options.listen.text());
  TRY(options.ready_file.create());
  return options.ready_file.watch(stop);
}

}  // namespace drover
