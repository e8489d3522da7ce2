#include <cstdlib>

#include "csi/app/services.h"
#include "csi/node/freezer.h"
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
  std::string devices = "auto";
  std::string cgroup;
  bool advertises_metadata = false;
};

Result<std::vector<std::unique_ptr<DeviceDriver>>> choose_drivers(const Options& options) {
  const bool uses_kernel = options.devices != "fuse" && has_kernel_nbd();
  if (options.devices == "nbd" && !uses_kernel)
    return fail(ErrorCode::kRefused, "the kernel has no nbd driver");
  log_info("block devices come from {}",
           uses_kernel ? "the kernel's nbd driver" : "nbdfuse and loop devices");
  std::vector<std::unique_ptr<DeviceDriver>> drivers;
  drivers.push_back(make_fuse_loop(options.cgroup));
  drivers.insert(uses_kernel ? drivers.begin() : drivers.end(), make_kernel_nbd());
  return drivers;
}

Result<void> run(const Options& options, const std::stop_token& stop) {
  if (options.node_id.size() > kMaxNodeIdBytes || printable(options.node_id) != options.node_id)
    return fail(ErrorCode::kInvalid, "--node-id must be text of at most {} bytes", kMaxNodeIdBytes);
  const ManagerClient manager{TRY(find_managers(options.managers)), stop};
  const NodeDevices devices{options.node_id, TRY(choose_drivers(options)), options.cgroup};
  InFlight controller_calls;
  InFlight node_calls;
  const NodeCall node{manager, node_calls, options.node_id, devices};
  const auto server = TRY(serve_csi(options.socket_path, {manager, controller_calls, options.node_id}, node,
                                    options.advertises_metadata));
  log_info("csi.drover.io is listening on {}", options.socket_path);
  serve_freezes(node);
  return {};
}

}  // namespace
}  // namespace drover

int main(int argc, char** argv) {
  using namespace drover;
  // mkfs and its kin lie where an ordinary PATH does not look.
  const char* path = std::getenv("PATH");
  ::setenv("PATH", fmt::format("{}:/usr/sbin:/sbin", path == nullptr ? "/usr/bin:/bin" : path).c_str(), 1);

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
    options.devices = to_lower(text);
    if (options.devices == "auto" || options.devices == "nbd" || options.devices == "fuse") return {};
    return fail(ErrorCode::kInvalid, "{} is not auto, nbd or fuse", quote(text));
  };
  root.value("--devices", "auto|nbd|fuse", set_devices,
             "The kernel's nbd driver, or nbdfuse under a loop device");
  root.text("--process-cgroup", "DIR", options.cgroup,
            "Run nbdfuse and tunnels in this cgroup, so that they outlive the driver's container");
  root.flag("--snapshot-metadata", options.advertises_metadata,
            "Advertise the SnapshotMetadata service, which its sidecar looks for");
  root.examples(
      {"drover-csi --endpoint unix:///run/drover.sock --manager http://127.0.0.1:9500 --node-id node-1"});
  root.runs([&options](const std::stop_token& stop) { return run(options, stop); });
  return program.run(argc, argv);
}
