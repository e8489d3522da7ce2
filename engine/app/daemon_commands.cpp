#include <sys/stat.h>

#include "engine/agent/replica_daemon.h"
#include "engine/app/commands.h"
#include "engine/controller/controller_daemon.h"
#include "engine/data_plane/data_plane_daemon.h"
#include "engine/data_plane/instance_options.h"
#include "engine/nbd/tunnel.h"
#include "engine/process/io_path_process.h"
#include "engine/reader/reader_daemon.h"
#include "engine/rpc/data_plane_client.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

void add_ready_file(const Command& command, ReadyFile& file) {
  command.text("--ready-file", "FILE", file.path, "Make this file once the process serves");
  command.flag("--watch-ready-file", file.must_stay, "Exit if that file goes");
}

// Where a daemon runs: in this process, or in a data plane that --data-plane names.
class DaemonPlacement {
 public:
  explicit DaemonPlacement(const Command& command) {
    add_control_address(command, "--data-plane", *data_plane_,
                        "Start it in this data plane, and return once it serves");
    command.text("--name", "NAME", *name_, "Its name in the data plane; by default its control address");
  }

  template <class Options>
  Action action(const std::shared_ptr<Options>& options, Action run_here) const {
    return [*this, options, run_here = std::move(run_here)](const std::stop_token& stop) -> Result<void> {
      const std::optional<ControlAddress>& address = *data_plane_;
      if (!address)
        return name_->empty() ? run_here(stop) : fail(ErrorCode::kInvalid, "--name needs --data-plane");
      const DataPlaneClient plane{*address, stop};
      TRY(plane.await_listening());
      TRY(plane.start(spec_of(name_->empty() ? options->listen.text() : *name_, *options)));
      return options->ready_file.create();
    };
  }

 private:
  std::shared_ptr<std::optional<ControlAddress>> data_plane_ =
      std::make_shared<std::optional<ControlAddress>>();
  std::shared_ptr<std::string> name_ = std::make_shared<std::string>();
};

void declare_replica(const Command& root) {
  const auto options = std::make_shared<ReplicaDaemonOptions>();
  const Command command = root.subcommand("replica", "Serve a replica directory");
  command.text("DIR", "", options->directory, "Drover's or Longhorn's replica directory").required();
  command.address("--listen", options->listen, "The control port; the nine after it are used too");
  command.size("--size", options->replica.size, "Make a new, empty replica of this size if DIR has none");
  command.text("--backing-file", "FILE", options->replica.backing_file,
               "A read-only image beneath the volume");
  const auto set_reserve = [options](const std::string& text) -> Result<void> {
    options->replica.reserve_bytes = TRY(parse_size(text));
    return {};
  };
  command.value("--reserve", "SIZE", set_reserve, "Refuse new data that would leave the disk less than this");
  command.text("--volume", "NAME", options->volume, "For the log, until a controller has told it");
  add_ready_file(command, options->ready_file);
  command.insecure(options->insecure);
  command.examples({"drover-engine replica vol-dir --listen 127.0.0.1:9510 --size 10GiB"});
  command.runs(DaemonPlacement{command}.action(
      options, [options](const std::stop_token& stop) { return run_replica_daemon(*options, stop); }));
}

void add_serving_flags(const Command& command, ServingOptions& options, std::string& volume,
                       std::vector<HostPort>& replicas, Duration& source_wait) {
  const auto add_replica = [&replicas](const std::string& text) -> Result<void> {
    replicas.push_back(TRY(parse_host_port(text)));
    return {};
  };
  const auto set_nbd = [&options](const std::string& text) -> Result<void> {
    options.nbd = TRY(parse_nbd_address(text));
    return {};
  };
  command.text("VOLUME", "", volume, "The volume's name, which is also its NBD export's").required();
  command.address("--listen", options.listen, "The control port");
  command.values("--replica", "tcp://HOST:PORT", add_replica, "A replica's control port; may be repeated")
      .required();
  command.value("--nbd", "HOST:PORT|unix:PATH", set_nbd, "Where to serve the volume by NBD");
  command.seconds("--source-wait", source_wait,
                  "How long a read waits for a lazy or shallow volume's source");
  command.text("--instance", "NAME", options.instance, "Refuse calls that are meant for another instance");
  add_ready_file(command, options.ready_file);
  command.insecure(options.insecure);
}

void declare_reader(const Command& root) {
  const auto options = std::make_shared<ReaderDaemonOptions>();
  ReaderOptions& reader = options->reader;
  const Command command =
      root.subcommand("reader", "Serve another volume's snapshot read-only, from its replicas");
  add_serving_flags(command, *options, reader.volume, reader.replicas, reader.source_wait);
  add_snapshot_name(command, "--snapshot-name",
                    [&reader](const std::string& name) { reader.snapshot = name; });
  command.text("--snapshot-id", "ID", reader.snapshot_id, "Refuse a snapshot of that name with another id");
  command.examples(
      {"drover-engine reader old --snapshot-name monday --listen 127.0.0.1:9601 --replica "
       "tcp://127.0.0.1:9510 --nbd unix:old.sock"});
  command.runs(DaemonPlacement{command}.action(options, [options](const std::stop_token& stop) {
    return run_volume_daemon(options->reader.volume, options->ready_file,
                             std::bind_front(start_reader_daemon, *options), stop);
  }));
}

void declare_data_plane(const Command& root) {
  const auto options = std::make_shared<DataPlaneOptions>();
  const Command command =
      root.subcommand("data-plane", "Host many replicas, controllers and readers in one process");
  add_control_address(command, "--listen", options->listen,
                      "Where it takes orders; each instance has ports of its own (default 127.0.0.1:9490)");
  add_ready_file(command, options->ready_file);
  command.insecure(options->insecure);
  command.examples({"drover-engine data-plane --listen 127.0.0.1:9490"});
  command.runs([options](const std::stop_token& stop) { return run_data_plane_daemon(*options, stop); });
}

struct TunnelOptions {
  HostPort server;
  std::string socket;
  ReadyFile ready_file;
};

Result<void> run_tunnel(const TunnelOptions& options, const std::stop_token& stop) {
  constexpr Duration kFirstClientTimeout = std::chrono::seconds{60};
  constexpr Duration kLookInterval = std::chrono::milliseconds{500};
  if (!has_tls()) return fail(ErrorCode::kInvalid, "a tunnel needs --tls-dir");
  become_io_flusher();
  ::umask(S_IRWXG | S_IRWXO);  // Whoever can open the socket acts in this process's name.
  const NbdTunnel tunnel{TRY(Listener::on_unix_path(options.socket)), options.server};
  TRY(options.ready_file.create());
  for (const Clock::time_point deadline = monotonic_now() + kFirstClientTimeout;
       !tunnel.is_spent() && sleep_until(monotonic_now() + kLookInterval, stop);) {
    if (!tunnel.has_been_used() && monotonic_now() > deadline)
      return fail(ErrorCode::kUnavailable, "timed out: no client came");
  }
  return {};
}

void declare_tunnel(const Command& root) {
  const auto options = std::make_shared<TunnelOptions>();
  const Command command =
      root.subcommand("tunnel", "Lead NBD clients without TLS to a server with it, until the last has left");
  command.address("SERVER", options->server, "The volume's NBD address").required();
  command.text("--socket", "PATH", options->socket, "Where the clients connect").required();
  command.text("--ready-file", "FILE", options->ready_file.path, "Make this file once the process serves");
  command.examples({"drover-engine --tls-dir certs/admin tunnel node-1:10801 --socket db.sock"});
  command.runs([options](const std::stop_token& stop) { return run_tunnel(*options, stop); });
}

void declare_controller(const Command& root) {
  const auto options = std::make_shared<ControllerDaemonOptions>();
  const Command command = root.subcommand("controller", "Serve a volume from its replicas");
  add_serving_flags(command, *options, options->controller.volume.volume_name, options->controller.replicas,
                    options->controller.source_wait);
  command.seconds("--engine-replica-timeout", options->controller.replica_timeout,
                  "How long a replica may be silent");
  command.count("--snapshot-max-count", options->controller.snapshot_limit, kMaxSnapshotLimit,
                "How many snapshots the volume may have");
  command.flag("--salvage", options->controller.volume.salvage,
               "Start from the newest reachable replica, although writes may be missing from it");
  command.text("--rename-from", "VOLUME", options->controller.volume.former_name,
               "The name that the replicas know the volume by");
  command.count("--generation", options->controller.volume.generation, UINT32_MAX,
                "Outrank controllers of a lower generation, and yield to higher ones");
  command.count("--least-epoch", options->controller.volume.least_epoch, UINT64_MAX,
                "Refuse to start from replicas that were last in the volume before this epoch");

  command.examples(
      {"drover-engine controller vol --listen 127.0.0.1:9501 --replica tcp://127.0.0.1:9510 --nbd "
       "unix:vol.sock"});
  command.runs(DaemonPlacement{command}.action(options, [options](const std::stop_token& stop) {
    return run_volume_daemon(options->controller.volume.volume_name, options->ready_file,
                             std::bind_front(start_controller_daemon, *options), stop);
  }));
}

}  // namespace

void declare_daemon_commands(const Command& root) {
  declare_replica(root);
  declare_controller(root);
  declare_reader(root);
  declare_data_plane(root);
  declare_tunnel(root);
}

}  // namespace drover
