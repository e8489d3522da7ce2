#include "engine/controller/controller_daemon.h"

#include "engine/controller/controller_service.h"
#include "engine/device/names.h"
#include "engine/runtime/fiber_pool.h"
#include "sparse/base/log.h"
#include "sparse/net/port_check.h"

namespace drover {

Result<Frontend::Door> claim_ports(const ServingOptions& options, const std::string& volume) {
  use_fiber_pool();
  set_log_subject_of_process({volume});
  TRY(check_name("volume", volume));
  TRY(check_listen_address(options.listen, options.insecure));
  TRY(check_port_is_free(options.listen));
  return Frontend::listen(options.nbd, volume, options.insecure);
}

Result<void> run_controller_daemon(const ControllerDaemonOptions& options, const std::stop_token& stop) {
  const std::string& name = options.controller.volume.volume_name;

  if (options.controller.replicas.size() > kMaxReplicas)
    return fail(ErrorCode::kInvalid, "a volume has at most {} replicas", kMaxReplicas);

  // A port in use must fail before attaching takes the replica from the controller that may be using it.
  Frontend::Door door = TRY(claim_ports(options, name));

  auto started = Controller::start(options.controller, stop);
  if (stop.stop_requested()) return {};
  const std::unique_ptr<Controller> controller = TRY(std::move(started));
  Result<void> served;
  {
    Frontend frontend{{name, std::bind_front(&Controller::open_device, controller.get())},
                      std::move(door),
                      options.insecure};
    // Last, so that an open control port means a ready volume.
    const auto rpc_server = TRY(serve_controller(options.listen, *controller, frontend, options.instance));
    log_info("the controller of {} is listening on {}", name, options.listen.text());
    TRY(options.ready_file.create());
    served = options.ready_file.watch(stop);
  }
  // The next start makes up for it.
  log_if_failed(controller->close().while_doing("record a clean stop"));
  return served;
}

}  // namespace drover
