#include "engine/agent/replica_daemon.h"

#include "engine/agent/replica_device.h"
#include "engine/agent/replica_service.h"
#include "engine/nbd/nbd_server.h"
#include "engine/process/io_path_process.h"
#include "engine/rpc/replica_client.h"
#include "engine/runtime/fiber_pool.h"
#include "sparse/base/fd.h"
#include "sparse/base/log.h"
#include "sparse/base/size.h"
#include "sparse/disk/descriptors.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

// How many requests can wait for the disk at once.
constexpr std::size_t kMaxIoWorkers = 16;
// Well past a controller's usual timeout, so that a pause of the network costs no replica.
constexpr Duration kControllerStallTimeout = std::chrono::minutes{1};
// A node agent kills a process that takes 15 s to stop.
constexpr Duration kLastReclaimLimit = std::chrono::seconds{10};

struct Services {
  Services(Replica& replica, const ReplicaDaemonOptions& options)
      : host{replica, options.on_volume_name}, agent{replica, options.listen, options.reclaim_interval} {}
  Services(const Services&) = delete;
  Services& operator=(const Services&) = delete;
  // The servers wait for their requests, some of which may be waiting for a lazy clone's source.
  ~Services() { agent.flattener.close(); }

  ReplicaHost host;
  SyncAgent agent;
  WorkerPool workers{kMaxIoWorkers};
  std::unique_ptr<RpcServer> rpc_server;
  // The first to go, so that the controller sees a lost replica and not a run of cancelled calls.
  std::unique_ptr<ConnectionServer> nbd_server;
};

class RunningDaemon final : public ReplicaDaemon {
 public:
  explicit RunningDaemon(std::unique_ptr<Replica> replica) : replica_{std::move(replica)} {}

  Result<void> serve(Listener nbd_listener, const ReplicaDaemonOptions& options) {
    services_ = std::make_unique<Services>(*replica_, options);
    const auto open = [&host = services_->host, &workers = services_->workers](const std::string& name) {
      return open_replica_device(host, workers, name);
    };
    services_->nbd_server =
        start_nbd_server(std::move(nbd_listener), {.open = open,
                                                   .memory = &replica_->scheduler().request_memory,
                                                   .stall_timeout = kControllerStallTimeout});
    // Last, so that an open control port means a ready replica.
    services_->rpc_server = TRY(serve_replica(options.listen, services_->host, services_->agent));
    return {};
  }

  Replica& replica() override { return *replica_; }

  Result<void> close() override {
    services_.reset();
    // A volume may stay detached for long.
    replica_->snapshots.abort();
    if (replica_->io.flush()) {
      const Clock::time_point deadline = monotonic_now() + kLastReclaimLimit;
      log_if_failed(replica_->reclaim.run([deadline] { return monotonic_now() < deadline; }));
    }
    return replica_->close();
  }

 private:
  const std::unique_ptr<Replica> replica_;
  std::unique_ptr<Services> services_;
};

}  // namespace

Result<std::unique_ptr<ReplicaDaemon>> ReplicaDaemon::start(FileSystem& fs,
                                                            const ReplicaDaemonOptions& options,
                                                            const std::stop_token& stop) {
  TRY(check_listen_address(options.listen, options.insecure));
  if (options.listen.port > UINT16_MAX - kLastReplicaPortOffset) {
    return fail(ErrorCode::kInvalid, "port {} is too high: a replica also uses the {} ports after its own",
                options.listen.port, kLastReplicaPortOffset);
  }
  // A port in use must fail before the directory is touched.
  TRY(check_port_is_free(options.listen));
  Listener nbd_listener = TRY(Listener::on_tcp(options.listen.with_port_offset(kReplicaNbdPortOffset)));
  auto daemon =
      std::make_unique<RunningDaemon>(TRY(Replica::open(fs, options.directory, options.replica, stop)));
  TRY(daemon->serve(std::move(nbd_listener), options));
  return daemon;
}

Result<void> run_replica_daemon(ReplicaDaemonOptions options, const std::stop_token& stop) {
  become_io_flusher();
  use_fiber_pool();
  set_log_subject_of_process({options.volume});
  options.on_volume_name = [](const std::string& name) { set_log_subject_of_process({name}); };
  // Every layer of a chain is open, and again for each export of an older snapshot.
  allow_many_open_files();
  const auto daemon = TRY(ReplicaDaemon::start(real_file_system(), options, stop));
  if (options.volume.empty())
    set_log_subject_of_process({daemon->replica().membership.read().membership.volume_name});
  log_info("the replica {}, of {}, is listening on {}", options.directory,
           format_size(daemon->replica().io.size()), options.listen.text());
  keep_spare_descriptors();
  TRY(options.ready_file.create());
  // A supervisor learns of lost files from the exit. Without one, the volume can still be read and saved.
  Result<void> served = options.ready_file.watch(stop, [&]() -> Result<void> {
    if (daemon->replica().check_files() || options.ready_file.path.empty()) return {};
    return daemon->replica().check_sound();
  });
  Result<void> closed = daemon->close().while_doing("close the replica " + options.directory);
  return served ? closed : served;
}

}  // namespace drover
