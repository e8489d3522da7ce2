#include "engine/controller/controller_daemon.h"

#include "engine/controller/controller_service.h"
#include "engine/device/names.h"
#include "engine/process/io_path_process.h"
#include "engine/runtime/fiber_pool.h"
#include "sparse/base/log.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

struct ControllerDaemon final : VolumeDaemon {
  void close() override {
    rpc_server.reset();
    endpoint.reset();
    // The next start makes up for it.
    log_if_failed(controller->close().while_doing("record a clean stop"));
  }

  std::unique_ptr<Controller> controller;
  std::unique_ptr<VolumeEndpoint> endpoint;
  std::unique_ptr<RpcServer> rpc_server;
};

}  // namespace

VolumeEndpoint::Served as_served(ServedVolume& volume) {
  return {{volume.options.volume.volume_name, std::bind_front(&ServedVolume::open_device, &volume)},
          std::bind_front(&ServedVolume::open_session, &volume),
          volume.sessions,
          volume.changes};
}

Result<NbdListener> claim_ports(const ServingOptions& options, const std::string& volume) {
  TRY(check_name("volume", volume));
  TRY(check_listen_address(options.listen, options.insecure));
  TRY(check_port_is_free(options.listen));
  return VolumeEndpoint::listen(options.nbd, volume, options.insecure);
}

Result<std::unique_ptr<VolumeDaemon>> start_controller_daemon(const ControllerDaemonOptions& options,
                                                              const std::stop_token& stop) {
  const std::string& name = options.controller.volume.volume_name;
  if (options.controller.replicas.size() > kMaxReplicas)
    return fail(ErrorCode::kInvalid, "a volume has at most {} replicas", kMaxReplicas);
  // A port in use must fail before attaching takes the replica from the controller that may be using it.
  NbdListener listening = TRY(claim_ports(options, name));
  auto daemon = std::make_unique<ControllerDaemon>();
  ControllerOptions placed = options.controller;
  placed.host = options.listen.host;
  daemon->controller = TRY(Controller::start(placed, stop));
  ServedVolume& volume = daemon->controller->volume;
  volume.sessions.admit_only(options.clients);
  daemon->endpoint =
      std::make_unique<VolumeEndpoint>(as_served(volume), std::move(listening), options.insecure);
  // Last, so that an open control port means a ready volume.
  daemon->rpc_server =
      TRY(serve_controller(options.listen, *daemon->controller, *daemon->endpoint, options.instance));
  log_info("the controller of {} is listening on {}", name, options.listen.text());
  return daemon;
}

Result<void> run_volume_daemon(const std::string& volume, const ReadyFile& ready_file,
                               const VolumeStarter& start, const std::stop_token& stop) {
  become_io_flusher();
  use_fiber_pool();
  set_log_subject_of_process({volume});
  auto started = start(stop);
  if (!started && stop.stop_requested()) return {};
  const std::unique_ptr<VolumeDaemon> daemon = TRY(std::move(started));
  Result<void> served = ready_file.create();
  if (served) served = ready_file.watch(stop);
  daemon->close();
  return served;
}

}  // namespace drover
