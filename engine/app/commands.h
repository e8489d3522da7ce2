#pragma once

#include <functional>
#include <memory>

#include "engine/rpc/control_address.h"
#include "engine/rpc/controller_client.h"
#include "sparse/cli/command.h"

// Each function adds its commands under `root`.
namespace drover {

void declare_daemon_commands(const Command& root);
void declare_instance_commands(const Command& root);
void declare_image_commands(const Command& root);

// The controller that --url names.
class Remote {
 public:
  explicit Remote(const Command& root) { root.address("--url", *address_, "The controller to talk to"); }

  Action action(std::function<Result<void>(const ControllerClient&)> call) const {
    return [address = address_, call = std::move(call)](const std::stop_token& stop) {
      return call(ControllerClient{*address, stop});
    };
  }

  // Prints the reply to a call that takes nothing.
  template <class Reply>
  Action printing(Result<Reply> (ControllerClient::*call)() const, void (*print)(const Reply&)) const {
    return action([call, print](const ControllerClient& controller) -> Result<void> {
      print(TRY((controller.*call)()));
      return {};
    });
  }

 private:
  std::shared_ptr<HostPort> address_ = std::make_shared<HostPort>("127.0.0.1", 9501);
};

void declare_snapshot_commands(const Command& root, const Remote& remote);
void declare_volume_commands(const Command& root, const Remote& remote);
void declare_flatten_commands(const Command& root, const Remote& remote);

void declare_replica_commands(const Command& root, const Remote& remote);
void declare_clone_commands(const Command& snapshot, const Remote& remote);

Command::Parser snapshot_name_parser(std::function<void(const std::string&)> store);
// A required argument, checked before it is handed to `store`.
void add_snapshot_name(const Command& command, const std::string& name,
                       std::function<void(const std::string&)> store);

// Makes a call that waits for a job, with a progress bar on a terminal.
using StatusCall = Result<v1::StatusByReplica> (ControllerClient::*)() const;
Result<void> wait_with_progress(const ControllerClient& controller, const std::function<Result<void>()>& call,
                                StatusCall status, std::string_view cancel_command);

// A flag that takes HOST:PORT or unix:PATH.
template <class Target>
void add_control_address(const Command& command, const std::string& name, Target& target,
                         const std::string& help) {
  const auto parse = [&target](const std::string& text) -> Result<void> {
    target = TRY(parse_control_address(text));
    return {};
  };
  command.value(name, "HOST:PORT|unix:PATH", parse, help);
}

}  // namespace drover
