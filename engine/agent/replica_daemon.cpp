#include "engine/agent/replica_daemon.h"

#include <sys/resource.h>

#include "engine/agent/replica_service.h"
#include "engine/nbd/nbd_server.h"
#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

// Every layer of a chain is open, and again for each export of an older snapshot.
void allow_many_open_files() {
  rlimit limit{};
  if (::getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  ::setrlimit(RLIMIT_NOFILE, &limit);
}

Result<void> serve(Replica& replica, Listener nbd_listener, const ReplicaDaemonOptions& options,
                   const std::stop_token& stop) {
  ReplicaHost host{replica};
  SyncAgent agent{host, options.listen};
  const auto nbd_server = start_nbd_server(
      std::move(nbd_listener), {.open = [&host](const std::string& name) { return host.open_device(name); }});
  // Last, so that an open control port means a ready replica.
  const auto rpc_server = TRY(serve_replica(options.listen, host, agent));
  log_info("the replica {}, of {}, is listening on {}", options.directory,
           format_size(replica.catalog().volume.size), options.listen.text());
  wait_for_stop(stop);
  return {};
}

}  // namespace

Result<void> run_replica_daemon(const ReplicaDaemonOptions& options, const std::stop_token& stop) {
  TRY(check_listen_address(options.listen, options.insecure));
  if (options.listen.port > UINT16_MAX - kLastReplicaPortOffset) {
    return fail(ErrorCode::kInvalid, "port {} is too high: a replica also uses the {} ports after its own",
                options.listen.port, kLastReplicaPortOffset);
  }
  allow_many_open_files();
  // A port in use must fail before the directory is touched.
  TRY(Listener::on_tcp(options.listen));
  Listener nbd_listener = TRY(Listener::on_tcp(options.listen.with_port_offset(kReplicaNbdPortOffset)));

  const auto replica = TRY(Replica::open(real_file_system(), options.directory, options.replica, stop));
  Result<void> served = serve(*replica, std::move(nbd_listener), options, stop);
  TRY(replica->close().while_doing("close the replica " + options.directory));
  return served;
}

}  // namespace drover
