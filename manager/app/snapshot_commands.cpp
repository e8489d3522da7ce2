#include "manager/app/commands.h"
#include "manager/app/tables.h"

namespace drover {
namespace {

struct SnapshotFlags {
  std::string volume;
  std::string name;
  bool keep = false;
  bool all = false;
  bool force = false;
  bool wait = false;
  v1::CreateSnapshotRequest creation;
};

using SnapshotHandler = Result<void> (*)(const Session&, SnapshotFlags&, const ManagerClient&);

// It always waits: what is written after it returns must not be in the snapshot.
Result<void> create_snapshot(const Session& session, SnapshotFlags& flags, const ManagerClient& manager) {
  flags.creation.set_name(flags.name);
  flags.creation.set_keep(flags.keep);
  const bool existed =
      is_taken(TRY(manager.post<v1::Snapshot>(volume_path(flags.volume) + "/snapshots", flags.creation)));
  auto volume = TRY(manager.get<v1::Volume>(volume_path(flags.volume)));
  volume = TRY(waits_on(manager, volume).snapshot_taken(flags.name));
  session.print(*find_snapshot(volume, flags.name),
                fmt::format("{}snap://{}/{}{}", existed ? "" : "created ", flags.volume, flags.name,
                            existed ? " already exists" : ""));
  return {};
}

Result<void> list_snapshots(const Session& session, SnapshotFlags& flags, const ManagerClient& manager) {
  const auto snapshots = TRY(manager.get<v1::SnapshotList>(volume_path(flags.volume) + "/snapshots",
                                                           {{"hidden", flags.all ? "true" : "false"}}));
  session.print_list(snapshots, as_text(snapshots));
  return {};
}

Result<void> remove_snapshot(const Session& session, SnapshotFlags& flags, const ManagerClient& manager) {
  const std::string path = snapshot_path(flags.volume, flags.name);
  const Result<v1::Snapshot> snapshot = manager.get<v1::Snapshot>(path);
  TRY(manager.remove(path));
  if (flags.wait) TRY(await_snapshot_deleted(manager, flags.volume, flags.name));
  const char* outcome = flags.wait ? "deleted" : "deleting";
  session.print(v1::Nothing{},
                fmt::format("{} snap://{}/{}", snapshot ? outcome : "there is no", flags.volume, flags.name));
  return {};
}

Result<void> revert(const Session& session, SnapshotFlags& flags, const ManagerClient& manager) {
  v1::RevertRequest request;
  request.set_snapshot(flags.name);
  if (flags.force) request.set_force(true);
  auto volume = TRY(manager.post<v1::Volume>(volume_path(flags.volume) + "/revert", request));
  volume = TRY(waits_on(manager, volume).reverted());
  session.print(volume, fmt::format("reverted {} to {}", flags.volume, flags.name));
  return {};
}

}  // namespace

void declare_snapshot_commands(const Command& root, const Session& session) {
  const Command snapshot = root.subcommand("snapshot", "Take, list, delete and revert to snapshots");
  const auto flags = std::make_shared<SnapshotFlags>();
  const auto declare = [&](const std::string& name, const std::string& summary, SnapshotHandler handler) {
    const Command command = snapshot.subcommand(name, summary);
    command.runs(
        session.action([=](const ManagerClient& manager) { return handler(session, *flags, manager); }));
    add_name(command, "VOLUME", flags->volume, "Attached or not").required();
    if (name == "ls") return command;
    add_name(command, "NAME", flags->name, "The snapshot").required();
    name == "delete" ? add_wait_flag(command, flags->wait)
                     : void(command.flag("--wait", flags->wait, "It always waits"));
    return command;
  };
  const Command command = declare("create", "Take a snapshot", create_snapshot);
  command.flag("--keep", flags->keep, "Let it outlive its volume");
  add_labels(command, *flags->creation.mutable_labels());
  command.examples({"drover snapshot create db monday"});
  const Command listing = declare("ls", "List a volume's snapshots, and their clones", list_snapshots);
  listing.alias("list");
  listing.flag("--all", flags->all, "Also deleted snapshots that volumes still read from");
  declare("delete", "Delete a snapshot; its data stays while clones need it", remove_snapshot).alias("rm");
  declare("revert", "Drop what was written since a snapshot; no NBD client may be connected", revert)
      .flag("--force", flags->force, "Cut off the host that has the volume mapped or mounted");
}

}  // namespace drover
