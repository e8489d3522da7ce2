#pragma once

#include <functional>
#include <memory>

#include "engine/rpc/controller_client.h"
#include "sparse/cli/command.h"

// Each function adds its commands under `root`.
namespace drover {

void declare_daemon_commands(const Command& root);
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

 private:
  std::shared_ptr<HostPort> address_ = std::make_shared<HostPort>("127.0.0.1", 9501);
};

void declare_snapshot_commands(const Command& root, const Remote& remote);
void declare_volume_commands(const Command& root, const Remote& remote);

// A required argument, checked before it is handed to `store`.
void add_snapshot_name(const Command& command, const std::string& name,
                       std::function<void(const std::string&)> store);

}  // namespace drover
