#include "engine/data_plane/data_plane_daemon.h"

#include "engine/data_plane/data_plane.h"
#include "engine/process/io_path_process.h"
#include "engine/rpc/rpc_service.h"
#include "engine/runtime/fiber_pool.h"
#include "sparse/base/log.h"
#include "sparse/disk/descriptors.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

RpcService data_plane_service(DataPlane& plane) {
  using google::protobuf::Empty;
  constexpr Duration kWatchInterval = std::chrono::milliseconds{50};
  RpcService service{"drover.v1.DataPlaneService"};
  service.on<v1::InstanceSpec>("InstanceStart", [&plane](const auto& spec, const RpcContext& call) {
    return plane.start(spec, call.stop);
  });
  service.on<v1::InstanceName>("InstanceStop",
                               [&plane](const auto& request) { return plane.stop(request.name()); });
  service.on<Empty>("InstanceList", [&plane](const Empty&) { return plane.list(); });
  service.on_stream<v1::InstanceFilter, v1::InstanceStatuses>(
      "InstanceWatch",
      [&plane, kWatchInterval](const auto& filter, const RpcContext& call, const auto& send) {
        plane.changes.follow(kWatchInterval, call.stop, [&] { return send(plane.list(filter)); });
        return Result<void>{};
      });
  return service;
}

}  // namespace

Result<void> run_data_plane_daemon(const DataPlaneOptions& options, const std::stop_token& stop) {
  become_io_flusher();
  use_fiber_pool();
  allow_many_open_files();
  if (const auto* port = std::get_if<HostPort>(&options.listen)) {
    TRY(check_listen_address(*port, options.insecure));
    TRY(check_port_is_free(*port));
  }
  keep_spare_descriptors();
  DataPlane plane{real_file_system(), options.insecure};
  auto server = TRY(start_rpc_server(options.listen, {data_plane_service(plane)}));
  log_info("the data plane is listening on {}", text_of(options.listen));
  TRY(options.ready_file.create());
  const Result<void> served = options.ready_file.watch(stop);
  server.reset();
  const Result<void> closed = plane.stop_all();
  return served ? closed : served;
}

}  // namespace drover
