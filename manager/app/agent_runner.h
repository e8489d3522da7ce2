#pragma once

#include "engine/rpc/rpc_server.h"
#include "manager/node/node_agent.h"

namespace drover {

// Keeps an agent serving whatever is at its data directory's path, for as long as the manager accepts that as
// the node's. One thread uses it at a time.
class AgentRunner {
 public:
  using Register = std::function<Result<void>(const v1::RegisterNodeRequest&)>;

  AgentRunner(AgentOptions options, HostPort listen, std::string zone = "")
      : options_{std::move(options)}, listen_{std::move(listen)}, zone_{std::move(zone)} {}

  const std::string& name() const { return options_.name; }
  bool is_accepted() const { return is_accepted_; }
  // The agent takes no call until it has registered.
  Result<void> start();
  // To be called several times a second. It registers when that is due, and starts the agent anew if its disk
  // has come or gone. It fails only if this is a copy of a node that is running.
  Result<void> keep_registered(const Register& register_node);
  // Tells the manager that copies made while it ran are out of date.
  void sign_off(const Register& register_node);

  void stop_serving() { server_.reset(); }
  void stop_processes(bool controllers_only);

 private:
  v1::RegisterNodeRequest registration() const;
  Result<void> register_now(const Register& register_node);
  void complain(const std::string& complaint);

  const AgentOptions options_;
  const HostPort listen_;
  const std::string zone_;
  std::unique_ptr<NodeAgent> agent_;  // Null while the data directory cannot be used.
  std::unique_ptr<RpcServer> server_;
  std::uint16_t port_ = 0;
  bool is_accepted_ = false;
  Clock::time_point registration_due_;
  std::optional<std::string> last_complaint_;
};

}  // namespace drover
