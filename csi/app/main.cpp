#include <cstdlib>

#include "csi/app/services.h"
#include "engine/process/subprocess.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/cli/command.h"

namespace drover {
namespace {

constexpr std::size_t kMaxNodeIdBytes = 256;

struct Options {
  std::string socket_path;
  std::string managers;
  std::string node_id;
  DriverChoice devices = DriverChoice::kAuto;
  Duration failover_timeout = kDefaultFailoverTimeout;
  std::string cgroup;
  bool advertises_metadata = false;
};

Result<void> run(const Options& options, const std::stop_token& stop) {
  if (options.node_id.size() > kMaxNodeIdBytes || printable(options.node_id) != options.node_id)
    return fail(ErrorCode::kInvalid, "--node-id must be text of at most {} bytes", kMaxNodeIdBytes);
  const ManagerClient manager{TRY(find_managers(options.managers)), stop};
  const bool uses_kernel = TRY(uses_kernel_nbd(options.devices));
  log_info("block devices come from {}",
           uses_kernel ? "the kernel's nbd driver" : "nbdfuse and loop devices");
  const NodeDevices devices{options.node_id, uses_kernel, options.cgroup};
  InFlight controller_calls;
  InFlight node_calls;
  const NodeCall node{manager, node_calls, options.node_id, devices, options.failover_timeout};
  const auto server = TRY(serve_csi(options.socket_path, {manager, controller_calls, options.node_id}, node,
                                    options.advertises_metadata));
  log_info("csi.drover.io is listening on {}", options.socket_path);
  serve_node_freezes(node);
  return {};
}

}  // namespace
}  // namespace drover

int main(int argc, char** argv) {
  using namespace drover;
  add_system_folders_to_path();
  Options options;
  Program program{"drover-csi", "Serves the Container Storage Interface for a Drover cluster."};
  const Command root = program.root();
  const auto set_endpoint = [&options](std::string_view text) -> Result<void> {
    if (!text.starts_with("unix:")) return fail(ErrorCode::kInvalid, "{} is not unix:///PATH", quote(text));
    options.socket_path = text.substr(text.starts_with("unix://") ? 7 : 5);
    return {};
  };
  root.value("--endpoint", "unix:///PATH", set_endpoint, "The socket to serve on").required();
  root.text("--manager", "URL[,URL...]", options.managers, kManagerFlagHelp);
  root.text("--node-id", "NODE", options.node_id, "This node's name, which is also its agent's").required();
  const auto set_devices = [&options](const std::string& text) -> Result<void> {
    options.devices = TRY(parse_driver_choice(text));
    return {};
  };
  root.value("--devices", "auto|nbd|fuse", set_devices,
             "The kernel's nbd driver, or nbdfuse under a loop device");
  root.seconds("--failover-timeout", options.failover_timeout,
               "How long a pod's I/O waits for a controller, or for disk space, before it fails");
  root.text("--process-cgroup", "DIR", options.cgroup,
            "Run front ends and nbdfuse in this cgroup, so that they outlive the driver's container");
  root.flag("--snapshot-metadata", options.advertises_metadata,
            "Advertise the SnapshotMetadata service, which its sidecar looks for");
  root.examples(
      {"drover-csi --endpoint unix:///run/drover.sock --manager http://127.0.0.1:9500 --node-id node-1"});
  root.runs([&options](const std::stop_token& stop) { return run(options, stop); });
  return program.run(argc, argv);
}
