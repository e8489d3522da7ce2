// Moving and restarting a volume under its clients.
#include "manager/app/commands.h"
#include "manager/messages/volumes.h"
#include "sparse/base/text.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

struct HandoverFlags {
  std::string name;
  std::string node;
  bool all = false;
  bool force = false;
  bool wait = false;
};

Result<v1::Volume> restart_one(const ManagerClient& manager, const std::string& name, bool force) {
  v1::RestartRequest request;
  request.set_force(force);
  return waits_on(manager, TRY(manager.post<v1::Volume>(volume_path(name) + "/restart", request)))
      .handed_over();
}

// One at a time, so that each guest's pause is short. One that fails does not stop the others.
Result<void> restart_all(const Session& session, const ManagerClient& manager, bool force) {
  v1::VolumeList restarted;
  std::size_t failures = 0;
  for (const auto volumes = TRY(manager.get<v1::VolumeList>("/v1/volumes"));
       const v1::Volume& volume : volumes.items()) {
    // The processes of the others end with their work.
    if (std::ranges::none_of(volume.tickets(), needs_endpoint) || volume.importing()) continue;
    const Result<v1::Volume> outcome = restart_one(manager, volume.name(), force);
    if (manager.stop().stop_requested()) return cancelled();
    if (outcome) *restarted.add_items() = *outcome;
    if (outcome || outcome.error().code() == ErrorCode::kNotFound) continue;
    ++failures;
    print_to(stderr, "{}\n", printable(outcome.error().message()));
  }
  session.print_list(restarted, fmt::format("restarted {} volume{}", restarted.items_size(),
                                            restarted.items_size() == 1 ? "" : "s"));
  if (failures == 0) return {};
  return fail(ErrorCode::kRefused, "{} volume{} not restarted", failures, failures == 1 ? " was" : "s were");
}

void add_handover_flags(const Command& command, HandoverFlags& flags) {
  command.flag("--force", flags.force, "Although clients without a front end lose their connections");
  command.flag("--wait", flags.wait, "It always waits");
}

}  // namespace

void declare_handover_commands(const Command& volume, const Session& session) {
  const auto flags = std::make_shared<HandoverFlags>();
  Command command =
      volume.subcommand("move", "Hand a volume's controller to another node, under its clients");
  add_name(command, "NAME", flags->name, "The volume").required();
  add_name(command, "--node", flags->node, "Where the controller is to run").required();
  add_handover_flags(command, *flags);
  command.examples({"drover volume move db --node node-2"});
  command.runs(session.action([session, flags](const ManagerClient& manager) -> Result<void> {
    v1::MoveRequest request;
    request.set_node(flags->node);
    request.set_force(flags->force);
    const auto asked = TRY(manager.post<v1::Volume>(volume_path(flags->name) + "/move", request));
    session.print(TRY(waits_on(manager, asked).handed_over()),
                  fmt::format("the controller of {} runs on {}", flags->name, flags->node));
    return {};
  }));

  command = volume.subcommand(
      "restart",
      "Start a volume's controller and replicas again on the installed program, under its clients");
  const Argument name = add_name(command, "NAME", flags->name, "The volume");
  command.flag("--all", flags->all, "Every attached volume, one after the other").excludes(name);
  add_handover_flags(command, *flags);
  command.examples({"drover volume restart --all"});
  command.runs(session.action([session, flags](const ManagerClient& manager) -> Result<void> {
    if (flags->all) return restart_all(session, manager, flags->force);
    if (flags->name.empty()) return fail(ErrorCode::kInvalid, "NAME or --all is required");
    const v1::Volume restarted = TRY(restart_one(manager, flags->name, flags->force));
    session.print(restarted,
                  restarted.has_engine() ? "restarted " + flags->name : flags->name + " is not attached");
    return {};
  }));
}

}  // namespace drover
