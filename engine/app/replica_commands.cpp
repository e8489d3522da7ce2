#include "engine/app/commands.h"
#include "engine/app/output.h"

namespace drover {
namespace {

template <class Request>
std::shared_ptr<Request> add_address(const Command& command) {
  auto request = std::make_shared<Request>();
  const auto parse = [request](const std::string& text) -> Result<void> {
    request->set_address(TRY(parse_host_port(text)).text());
    return {};
  };
  command.value("ADDRESS", "", parse, "The replica's control port, as tcp://HOST:PORT").required();
  return request;
}

void declare_add(const Command& root, const Remote& remote) {
  struct Flags {
    std::uint64_t rate = 0;
    bool force = false;
  };
  const auto flags = std::make_shared<Flags>();
  const Command command =
      root.subcommand("add-replica", "Rebuild a new replica, or one that has failed, and wait for it");
  command.alias("add");
  const auto request = add_address<v1::ReplicaAddRequest>(command);
  command.rate(flags->rate);
  command.flag("--force", flags->force, "Replace the data of a replica that belongs to no volume");
  command.examples({"drover-engine replica second-dir --listen 127.0.0.1:9520 --size 10GiB &",
                    "drover-engine --url 127.0.0.1:9501 add-replica tcp://127.0.0.1:9520"});
  command.runs(remote.action([request, flags](const ControllerClient& controller) {
    request->set_rate(flags->rate);
    request->set_force(flags->force);
    return wait_with_progress(
        controller, [&] { return controller.add_replica(*request); }, &ControllerClient::rebuild_status,
        "replica-rebuild-cancel");
  }));
}

}  // namespace

void declare_replica_commands(const Command& root, const Remote& remote) {
  declare_add(root, remote);

  const Command remove =
      root.subcommand("rm-replica", "Take a replica out of the volume; its directory stays");
  remove.alias("rm");
  remove.runs(
      remote.action([request = add_address<v1::ReplicaAddress>(remove)](const ControllerClient& controller) {
        return controller.remove_replica(*request);
      }));

  const Command list = root.subcommand("ls-replica", "List the replicas, with their modes and chains");
  list.alias("ls");
  list.runs(remote.printing(&ControllerClient::list_replicas, print_replicas));

  const Command status =
      root.subcommand("replica-rebuild-status", "Describe each replica's latest rebuild, as JSON");
  status.alias("rebuild-status");
  status.runs(remote.printing(&ControllerClient::rebuild_status, print_rebuild_status));

  const Command cancel = root.subcommand("replica-rebuild-cancel", "Stop a rebuild; add-replica resumes it");
  cancel.runs(
      remote.action([request = add_address<v1::ReplicaAddress>(cancel)](const ControllerClient& controller) {
        return controller.cancel_rebuild(*request);
      }));
}

}  // namespace drover
