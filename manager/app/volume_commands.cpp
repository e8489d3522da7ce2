#include "manager/app/commands.h"
#include "manager/app/tables.h"
#include "manager/messages/names.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

struct VolumeFlags {
  std::string name;
  std::string source;
  std::string node;
  std::string snapshot;
  std::string ticket = word::kUser;
  std::uint64_t size = 0;
  std::uint64_t rate = 0;
  std::uint64_t slice = 0;
  bool manual_flatten = false;
  bool one_level = false;
  v1::FlattenRequest flatten;
  bool wait = false;
  bool in_background = false;
  bool force = false;
  bool all = false;
  bool thick = false;
  v1::CreateVolumeRequest creation;
  v1::UpdateVolumeRequest update;
};

using Handler = Result<void> (*)(const Session&, VolumeFlags&, const ManagerClient&);

Result<void> create(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  v1::CreateVolumeRequest& request = flags.creation;
  request.set_name(flags.name);
  if (!flags.source.empty()) request.set_data_source(DataSource{flags.source}.text());
  if (flags.size != 0) request.set_size(std::to_string(flags.size));
  if (flags.rate != 0) request.set_clone_rate(std::to_string(flags.rate));
  request.set_thick(flags.thick);
  if (flags.slice != 0) request.set_clone_slice(std::to_string(flags.slice));
  request.set_manual_flatten(flags.manual_flatten);
  const Result<v1::Volume> earlier = manager.get<v1::Volume>(volume_path(flags.name));
  if (!earlier && earlier.error().code() == ErrorCode::kUnavailable) return earlier.error();
  v1::Volume volume = TRY(manager.post<v1::Volume>("/v1/volumes", request));
  // What is written to the source after this returns is not in the clone. One that is usable at once is so
  // too.
  VolumeWaits waits = waits_on(manager, volume);
  volume = TRY(flags.wait || is_instant(volume) ? waits.created() : waits.cut());
  std::string outcome =
      volume.data_source().empty()
          ? "created " + volume.name()
          : fmt::format("{}{} {} from {}", is_restore(volume) ? "restor" : "clon",
                        lacks_content(volume) ? "ing" : "ed", volume.name(), volume.data_source());
  // It is not a fresh copy.
  if (earlier && earlier->id() == volume.id()) outcome = volume.name() + " already exists";
  if (volume.data_source().empty() && std::cmp_less(volume.replicas_size(), volume.number_of_replicas()) &&
      !volume.reason().empty())
    print_to(stderr, "{}: {}\n", volume.name(), printable(volume.reason()));
  session.print(volume, fmt::format("{}: {}", outcome, format_size(volume.size())));
  return {};
}

Result<void> list(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  const auto volumes =
      TRY(manager.get<v1::VolumeList>("/v1/volumes", {{"hidden", flags.all ? "true" : "false"}}));
  session.print_list(volumes, as_text(volumes));
  return {};
}

Result<void> get(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  const auto volume = TRY(manager.get<v1::Volume>(volume_path(flags.name)));
  session.print(volume, as_text(volume));
  return {};
}

Result<void> events(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  const auto event_log = TRY(manager.get<v1::EventList>(volume_path(flags.name) + "/events"));
  session.print_list(event_log, as_text(event_log));
  return {};
}

Result<void> attach(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  v1::AttachRequest request;
  request.set_node(flags.node);
  auto volume = TRY(manager.post<v1::Volume>(volume_path(flags.name) + "/attach", request));
  volume = TRY(waits_on(manager, volume).attached(word::kUser));
  session.print(volume, volume.endpoint());
  return {};
}

Result<void> detach(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  v1::TicketRequest request;
  request.set_ticket(flags.ticket);
  if (flags.force) request.set_force(true);
  auto volume = TRY(manager.post<v1::Volume>(volume_path(flags.name) + "/detach", request));
  volume = TRY(waits_on(manager, volume).detached());
  session.print(volume, volume.tickets().empty() ? "detached " + volume.name()
                                                 : fmt::format("released {}; {} still holds it",
                                                               volume.name(), volume.tickets(0).id()));
  return {};
}

Result<void> remove(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  const Result<v1::Volume> volume = manager.get<v1::Volume>(volume_path(flags.name));
  TRY(manager.remove(volume_path(flags.name), {{"force", flags.force ? "true" : "false"}}));
  if (flags.wait && volume) TRY(waits_on(manager, *volume).deleted());
  const char* outcome = flags.wait ? "deleted " : "deleting ";
  session.print(v1::Nothing{}, (volume ? outcome : "there is no volume ") + flags.name);
  return {};
}

Result<void> expand(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  flags.update.set_size(std::to_string(flags.size));
  auto volume = TRY(manager.patch<v1::Volume>(volume_path(flags.name), flags.update));
  if (flags.wait) volume = TRY(waits_on(manager, volume).expanded(flags.size));
  session.print(volume, fmt::format("{} {} to {}", is_expanding(volume) ? "expanding" : "expanded",
                                    volume.name(), format_size(volume.size())));
  return {};
}

Result<void> flatten(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  flags.flatten.set_one_level(flags.one_level);
  auto volume = TRY(manager.post<v1::Volume>(volume_path(flags.name) + "/flatten", flags.flatten));
  const bool had_dependencies = is_flattening(volume);
  if (flags.wait) volume = TRY(waits_on(manager, volume).flattened());
  const char* outcome = is_flattening(volume) ? "flattening " : "flattened ";
  session.print(volume,
                had_dependencies ? outcome + volume.name() : volume.name() + " relies on no other volume");
  return {};
}

Result<void> scrub(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  if (flags.wait && flags.in_background)
    return fail(ErrorCode::kInvalid, "--wait and --no-wait exclude each other");
  auto volume = TRY(manager.post<v1::Volume>(volume_path(flags.name) + "/scrub", v1::Nothing{}));
  if (!flags.in_background) volume = TRY(waits_on(manager, volume).scrubbed());
  const v1::Scrub& result = volume.scrub();
  session.print(result,
                is_scrubbing(volume)
                    ? "scrubbing " + volume.name()
                    : fmt::format("scrubbed {}% of {}: {} damaged blocks, {} repaired", result.progress(),
                                  volume.name(), result.damaged_blocks(), result.repaired_blocks()));
  if (result.state() != word::kFailed) return {};
  return fail(ErrorCode::kCorrupt, "scrub {}: {}", volume.name(), result.error());
}

Result<void> update(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  auto volume = TRY(manager.patch<v1::Volume>(volume_path(flags.name), flags.update));
  if (flags.wait) volume = TRY(waits_on(manager, volume).healthy());
  session.print(volume,
                fmt::format("the replica count of {} is {}", volume.name(), volume.number_of_replicas()));
  return {};
}

Result<void> salvage(const Session& session, VolumeFlags& flags, const ManagerClient& manager) {
  const std::string path =
      flags.snapshot.empty() ? volume_path(flags.name) : snapshot_path(flags.name, flags.snapshot);
  auto volume = TRY(manager.post<v1::Volume>(path + "/salvage", v1::Nothing{}));
  const bool is_needed = volume.bookkeeping().has_salvage_requested();
  volume = TRY(waits_on(manager, volume).salvaged());
  session.print(volume, is_needed ? "salvaged " + volume.name() : volume.name() + " is not faulted");
  return {};
}

void add_creation_flags(const Command& command, VolumeFlags& flags) {
  v1::CreateVolumeRequest& request = flags.creation;
  command.size("--size", flags.size, "A clone has its source's by default, and may be larger");
  add_number(command, "--replicas",
             std::bind_front(&v1::CreateVolumeRequest::set_number_of_replicas, &request),
             "How many copies to keep (default 3, or the source's)");
  add_name(command, "--backing-image", *request.mutable_backing_image(),
           "A read-only image beneath the volume");
  command.flag("--thick", flags.thick, "Keep room for all of its size when placing other volumes");
  const auto set_mode = [&request](const std::string& text) -> Result<void> {
    request.set_clone_mode(TRY(parse_clone_mode(text)));
    return {};
  };
  command.value("--mode", "full-copy|linked|lazy|shallow", set_mode,
                "Copy the data first (the default); share it; fetch it later; or only read a snapshot");
  command.size("--slice", flags.slice, "What a lazy clone fetches for one missing block (default 1MiB)");
  command.flag("--manual-flatten", flags.manual_flatten,
               "A lazy clone fetches only what is read, until `volume flatten`");
  command.rate(flags.rate);
  add_number(command, "--clone-retries",
             std::bind_front(&v1::CreateVolumeRequest::set_clone_retries, &request),
             "How often a failed clone is tried again (default 10)");
  add_labels(command, *request.mutable_labels());
  add_wait_flag(command, flags.wait);
}

}  // namespace

void declare_volume_commands(const Command& root, const Session& session) {
  const Command volume = root.subcommand("volume", "Make, clone, attach and delete volumes");
  const auto flags = std::make_shared<VolumeFlags>();
  const auto declare = [&](const std::string& name, const std::string& summary, Handler handler) {
    const Command command = volume.subcommand(name, summary);
    command.runs(
        session.action([=](const ManagerClient& manager) { return handler(session, *flags, manager); }));
    if (name == "clone") add_name(command, "SOURCE", flags->source, "The volume to copy").required();
    if (name != "ls") add_name(command, "NAME", flags->name, "The volume").required();
    return command;
  };

  Command command = declare("create", "Make a volume, empty or from a source", create);
  const auto set_source = [flags](const std::string& text) -> Result<void> {
    flags->creation.set_data_source(TRY(parse_data_source(text)).text());
    return {};
  };
  command.value("--from", "vol://V|snap://V/S|bk://V/B", set_source,
                "What to clone, or the backup to restore");
  add_creation_flags(command, *flags);
  command.examples(
      {"drover volume create db --size 10GiB", "drover volume create old-db --from snap://db/monday --wait"});

  command = declare("clone", "Make a copy of a volume as it is now", create);
  add_creation_flags(command, *flags);
  command.examples({"drover volume clone db db-copy --wait", "drover volume clone db db-test --mode linked"});

  command = declare("ls", "List the volumes", list);
  command.alias("list");
  command.flag("--all", flags->all, "Also deleted volumes that still hold data");
  declare("get", "Describe a volume and its replicas", get);
  declare("events", "Tell what has happened to a volume, the oldest first", events);

  command = declare("attach", "Serve a volume by NBD, and print its URI", attach);
  add_name(command, "--node", flags->node, "Where its controller runs");
  command.examples({"nbdinfo \"$(drover volume attach db)\""});

  command = declare("detach", "Stop serving a volume", detach);
  add_name(command, "--ticket", flags->ticket, "Remove this ticket instead of the user's");
  command.flag("--force", flags->force, "Also cut off whoever has it connected, mapped or mounted");

  command = declare("delete", "Delete a volume; its data stays while clones need it", remove);
  command.alias("rm");
  command.flag("--force", flags->force, "Although it is mapped or mounted, or CSI uses it");
  add_wait_flag(command, flags->wait);

  command = declare("expand", "Grow a volume, and its block device if it is mapped or mounted", expand);
  command.size("--size", flags->size, "The new size").required();
  add_wait_flag(command, flags->wait);

  command = declare("flatten", "Make a linked or lazy clone independent of its source, while it is in use",
                    flatten);
  command.flag("--one-level", flags->one_level,
               "Keep the layers that the source itself has from others shared");
  const auto set_rate = [flags](const std::string& text) -> Result<void> {
    flags->flatten.set_rate(std::to_string(TRY(parse_size(text))));
    return {};
  };
  command.value("--rate", "SIZE", set_rate,
                "At most this much data a second; 0 for no limit (default: the clone's)");
  add_wait_flag(command, flags->wait);
  command.examples({"drover volume flatten db-test --rate 100MiB --wait"});
  command = declare(
      "scrub", "Check every block on every replica, and repair the damaged ones; exit 1 if damage remains",
      scrub);
  command.flag("--wait", flags->wait, "Wait until it has ended, which is the default");
  command.flag("--no-wait", flags->in_background,
               "Return once it is ordered; `volume get` shows its progress");
  command.examples({"drover volume scrub db"});

  command = declare("update", "Change a volume's replica count", update);
  add_number(command, "--replicas",
             std::bind_front(&v1::UpdateVolumeRequest::set_number_of_replicas, &flags->update),
             "How many copies to keep")
      .required();
  add_wait_flag(command, flags->wait);

  command = declare(
      "salvage", "Start a faulted volume from the newest reachable replica, which may lack writes", salvage);
  add_name(command, "--snapshot", flags->snapshot,
           "The deleted volume of that name which keeps this snapshot");
  declare_front_end_commands(volume, session);
  declare_handover_commands(volume, session);
  declare_transfer_commands(volume, session);
  declare_adopt_command(volume, session);
}

}  // namespace drover
