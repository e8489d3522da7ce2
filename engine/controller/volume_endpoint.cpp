#include "engine/controller/volume_endpoint.h"

#include <boost/url/encode.hpp>
#include <boost/url/rfc/unreserved_chars.hpp>

#include <filesystem>

#include "sparse/base/log.h"

namespace drover {
namespace {

std::string escaped(const std::string& text) {
  return boost::urls::encode(text, boost::urls::unreserved_chars + '/');
}

std::string uri_of(const NbdAddress& address, const std::string& volume) {
  if (const auto* tcp = std::get_if<HostPort>(&address))
    return fmt::format("{}://{}/{}", has_tls() ? "nbds" : "nbd", tcp->text(), escaped(volume));
  const auto* local = std::get_if<UnixPath>(&address);
  if (local == nullptr) return "";
  std::error_code ignored;
  return fmt::format("nbd+unix:///{}?socket={}", escaped(volume),
                     escaped(std::filesystem::absolute(local->path, ignored)));
}

}  // namespace

Result<NbdAddress> parse_nbd_address(std::string_view text) {
  if (text.starts_with("unix:///"))
    return UnixPath{std::string{text.substr(std::string_view{"unix://"}.size())}};
  if (text.starts_with("unix:")) return UnixPath{std::string{text.substr(std::string_view{"unix:"}.size())}};
  return TRY(parse_host_port(text));
}

Result<NbdListener> VolumeEndpoint::listen(const NbdAddress& address, const std::string& volume,
                                           bool insecure) {
  if (const auto* tcp = std::get_if<HostPort>(&address)) {
    TRY(check_listen_address(*tcp, insecure));
    return NbdListener{TRY(Listener::on_tcp(*tcp)), uri_of(address, volume)};
  }
  if (const auto* local = std::get_if<UnixPath>(&address))
    return NbdListener{TRY(Listener::on_unix_path(local->path)), uri_of(address, volume)};
  return NbdListener{};
}

VolumeEndpoint::VolumeEndpoint(Served served, NbdListener listening, bool insecure)
    : sessions_{served.sessions},
      connections_{served.changes},
      exported_{connections_.around(counters_.around(
          sessions_.around(fence_.around(std::move(served.exported)), std::move(served.open_session))))},
      insecure_{insecure},
      changes_{served.changes} {
  const MutexLock lock{mutex_};
  serve(std::move(listening));
}

void VolumeEndpoint::serve(NbdListener listening) {
  server_.reset();
  uri_ = listening.uri;
  changes_.notify();
  if (!listening.listener) return;
  server_ = start_nbd_server(std::move(*listening.listener), exported_);
  log_info("serving {}", uri_);
}

Result<void> VolumeEndpoint::set(const v1::FrontendSetRequest& request) {
  const std::set<std::string> clients{request.clients().begin(), request.clients().end()};
  sessions_.admit_only(clients);
  fence_.admit_only(clients);
  changes_.notify();
  NbdAddress address;
  if (!request.address().empty()) address = TRY(parse_host_port(request.address()));
  const MutexLock lock{mutex_};
  if (uri_of(address, exported_.name) != uri_) serve(TRY(listen(address, exported_.name, insecure_)));
  return {};
}

void VolumeEndpoint::describe(v1::VolumeInfo& info) {
  for (const std::string& client : fence_.admitted()) info.add_clients(client);
  for (const std::string& address : connections_.addresses()) info.add_connections(address);
  std::set<std::string> front_ends;
  for (const SessionPtr& session : sessions_.granted()) front_ends.insert(session->client);
  info.mutable_front_ends()->Add(front_ends.begin(), front_ends.end());
  info.set_direct_clients(connections_.direct_count());
  if (const auto written = counters_.last_write())
    info.set_last_write(std::chrono::floor<std::chrono::seconds>(written->time_since_epoch()).count());
  const MutexLock lock{mutex_};
  info.set_endpoint(uri_);
}

}  // namespace drover
