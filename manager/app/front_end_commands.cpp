// Volumes as sockets, block devices and filesystems on this machine.
#include <boost/url/encode.hpp>
#include <boost/url/rfc/unreserved_chars.hpp>

#include <filesystem>

#include "manager/app/commands.h"
#include "manager/frontend/front_end_daemon.h"
#include "manager/host/device_keeper.h"
#include "manager/host/filesystems.h"
#include "manager/host/local_volumes.h"
#include "sparse/base/text.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

void add_failover_timeout(const Command& command, Duration& target) {
  command.seconds("--failover-timeout", target, "How long I/O waits for a controller before it fails");
}

template <class Options>
void add_attachment_flags(const Command& command, Options& options) {
  add_name(command, "NAME", options.volume, "The volume").required();
  command.flag("--read-only", options.is_read_only, "Refuse writes");
  add_name(command, "--node", options.node,
           "Where its controller starts; by default on this machine, if that is a node");
  add_failover_timeout(command, options.failover_timeout);
}

void declare_connect(const Command& volume, const Session& session) {
  const auto options = std::make_shared<ConnectOptions>();
  const Command command = volume.subcommand(
      "connect", "Attach a volume, and serve it on a Unix socket across any failover, until stopped");
  add_attachment_flags(command, *options);
  command.text("--socket", "PATH", options->socket, "Where NBD clients connect").required();
  command.examples({"drover volume connect db --socket db.sock"});
  command.runs(session.action([session, options](const ManagerClient& manager) {
    return run_connect(manager, *options, wait_display(), [&](const v1::Volume& attached) {
      std::error_code ignored;
      const std::string path = std::filesystem::absolute(options->socket, ignored);
      v1::LocalAccess access;
      access.set_volume(attached.name());
      access.set_uri(fmt::format("nbd+unix:///{}?socket={}", attached.name(),
                                 boost::urls::encode(path, boost::urls::unreserved_chars + '/')));
      session.print(access, access.uri());
      std::ignore = std::fflush(stdout);
    });
  }));
}

v1::LocalAccess access_through(const std::string& volume, const std::string& device,
                               const std::string& directory = "") {
  v1::LocalAccess access;
  access.set_volume(volume);
  access.set_device(device);
  access.set_directory(printable(directory));
  return access;
}

std::shared_ptr<LocalVolumeOptions> add_device_flags(const Command& command) {
  auto options = std::make_shared<LocalVolumeOptions>();
  add_attachment_flags(command, *options);
  const auto set_devices = [options](const std::string& text) -> Result<void> {
    options->devices = TRY(parse_driver_choice(text));
    return {};
  };
  command.value("--devices", "auto|nbd|fuse", set_devices,
                "The kernel's nbd driver, or nbdfuse under a loop device");
  return options;
}

void declare_map(const Command& volume, const Session& session) {
  Command command =
      volume.subcommand("map", "Make a block device of a volume, and print its path; needs root");
  const auto options = add_device_flags(command);
  command.examples({"drover volume map db"});
  command.runs(session.action([session, options](const ManagerClient& manager) -> Result<void> {
    options->on_waiting = wait_display();
    const std::string device = TRY(map_volume(manager, *options));
    session.print(access_through(options->volume, device), device);
    return {};
  }));

  command = volume.subcommand("unmap", "Remove a volume's block device, and detach it");
  add_name(command, "NAME", options->volume, "The volume").required();
  command.runs(session.action([session, options](const ManagerClient& manager) -> Result<void> {
    const auto [name, device] = TRY(unmap_volume(manager, options->volume));
    session.print(access_through(name, device),
                  device.empty() ? name + " is not mapped here" : "unmapped " + name);
    return {};
  }));
}

void declare_mount(const Command& volume, const Session& session) {
  Command command =
      volume.subcommand("mount", "Mount a volume, and format it first if it is empty; needs root");
  const auto options = add_device_flags(command);
  const auto set_directory = [options](const std::string& text) -> Result<void> {
    if (text.empty()) return fail(ErrorCode::kInvalid, "it may not be empty");
    options->directory = resolve_mount_point(text);
    return {};
  };
  command.value("DIR", "", set_directory, "Where; it is made if need be").required();
  const auto set_type = [options](const std::string& text) {
    return check_fs_type(options->fs_type = to_lower(text));
  };
  command.value("--fs", "ext4|xfs|ext3|ext2", set_type,
                "What an empty volume gets (default ext4), and any other must have");
  const auto add_option = [options](const std::string& text) {
    options->mount_options.push_back(text);
    return Result<void>{};
  };
  command.values("--options", "LIST", add_option, "Mount options, with commas between");
  command.examples({"drover volume mount db /mnt/db --fs xfs"});
  command.runs(session.action([session, options](const ManagerClient& manager) -> Result<void> {
    options->on_waiting = wait_display();
    const std::string device = TRY(mount_local_volume(manager, *options));
    session.print(access_through(options->volume, device, options->directory),
                  fmt::format("mounted {} at {}", options->volume, printable(options->directory)));
    return {};
  }));

  command = volume.subcommand("unmount", "Unmount a volume, remove its block device, and detach it");
  command.alias("umount");
  const auto target = std::make_shared<std::string>();
  command.text("NAME|DIR", "", *target, "The volume, or where it is mounted").required();
  command.runs(session.action([session, target](const ManagerClient& manager) -> Result<void> {
    const auto [name, device] = TRY(unmount_local_volume(manager, *target));
    session.print(access_through(name, device),
                  device.empty() ? printable(*target) + " is not mounted here" : "unmounted " + name);
    return {};
  }));
}

void add_helper_flags(const Command& command, TicketRef& held, std::string& folder) {
  add_name(command, "NAME", held.volume, "The volume").required();
  add_name(command, "--id", held.volume_id, "Its id").required();
  add_name(command, "--ticket", held.ticket, "The ticket that has been taken for the device").required();
  command.text("--folder", "DIR", folder, "Where the front end has its socket, lock and log").required();
}

}  // namespace

void declare_front_end_commands(const Command& volume, const Session& session) {
  declare_connect(volume, session);
  declare_map(volume, session);
  declare_mount(volume, session);
}

void declare_device_helpers(const Command& root, const Session& session) {
  const Command device = root.subcommand(
      "device", "The processes that `volume map`, `volume mount` and CSI start for a block device");
  Command command = device.subcommand("serve", "Be the device's front end, until the device lets go");
  const auto serving = std::make_shared<DeviceFrontEndOptions>();
  add_helper_flags(command, serving->held, serving->folder);
  command.flag("--read-only", serving->is_read_only, "Refuse writes");
  add_failover_timeout(command, serving->failover_timeout);
  command.runs(session.action(
      [serving](const ManagerClient& manager) { return run_device_front_end(manager, *serving); }));

  command = device.subcommand("keep", "Disconnect the device if its front end dies");
  const auto keeping = std::make_shared<KeeperOptions>();
  add_helper_flags(command, keeping->held, keeping->front_end.path);
  command.text("--tag", "TAG", keeping->tag, "By which the kernel knows the device").required();
  command.flag("--standalone", keeping->is_standalone,
               "Also follow expansions, and freeze its filesystem for snapshots");
  command.runs(session.action(
      [keeping](const ManagerClient& manager) { return run_device_keeper(manager, *keeping); }));
}

}  // namespace drover
