#include "engine/controller/controller_daemon.h"

#include <boost/url/encode.hpp>
#include <boost/url/rfc/unreserved_chars.hpp>

#include <filesystem>

#include "engine/controller/controller_service.h"
#include "engine/nbd/nbd_server.h"
#include "engine/replica/names.h"
#include "sparse/base/log.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

struct Frontend {
  std::optional<Listener> listener;
  std::string uri;
};

std::string escaped(const std::string& text) {
  return boost::urls::encode(text, boost::urls::unreserved_chars + '/');
}

Result<Frontend> open_frontend(const ControllerDaemonOptions& options) {
  const std::string name = escaped(options.controller.volume.volume_name);
  if (const auto* tcp = std::get_if<HostPort>(&options.nbd)) {
    TRY(check_listen_address(*tcp, options.insecure));
    return Frontend{TRY(Listener::on_tcp(*tcp)), fmt::format("nbd://{}/{}", tcp->text(), name)};
  }
  if (const auto* local = std::get_if<UnixPath>(&options.nbd)) {
    std::error_code ignored;
    const std::string path = escaped(std::filesystem::absolute(local->path, ignored));
    return Frontend{TRY(Listener::on_unix_path(local->path)),
                    fmt::format("nbd+unix:///{}?socket={}", name, path)};
  }
  return Frontend{};
}

}  // namespace

Result<NbdAddress> parse_nbd_address(std::string_view text) {
  if (text.starts_with("unix:///"))
    return UnixPath{std::string{text.substr(std::string_view{"unix://"}.size())}};
  if (text.starts_with("unix:")) return UnixPath{std::string{text.substr(std::string_view{"unix:"}.size())}};
  return TRY(parse_host_port(text));
}

Result<void> run_controller_daemon(const ControllerDaemonOptions& options, const std::stop_token& stop) {
  const std::string& name = options.controller.volume.volume_name;
  TRY(check_name("volume", name));
  if (options.controller.replicas.size() > kMaxReplicas)
    return fail(ErrorCode::kInvalid, "a volume has at most {} replicas", kMaxReplicas);
  TRY(check_listen_address(options.listen, options.insecure));
  // A port in use must fail before attaching takes the replica from the controller that may be using it.
  TRY(check_port_is_free(options.listen));
  Frontend frontend = TRY(open_frontend(options));

  ControllerOptions wanted = options.controller;
  wanted.endpoint = frontend.uri;
  auto started = Controller::start(wanted, stop);
  if (stop.stop_requested()) return {};
  const std::unique_ptr<Controller> controller = TRY(std::move(started));
  {
    std::unique_ptr<ConnectionServer> nbd_server;
    if (frontend.listener) {
      nbd_server = start_nbd_server(std::move(*frontend.listener),
                                    {name, std::bind_front(&Controller::open_device, controller.get())});
    }
    // Last, so that an open control port means a ready volume.
    const auto rpc_server = TRY(serve_controller(options.listen, *controller));
    log_info("the controller of {} is listening on {}{}{}", name, options.listen.text(),
             frontend.uri.empty() ? "" : ", and serves ", frontend.uri);
    wait_for_stop(stop);
  }
  // The next start makes up for it.
  log_if_failed(controller->close().while_doing("record a clean stop"));
  return {};
}

}  // namespace drover
