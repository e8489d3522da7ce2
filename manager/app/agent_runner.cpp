#include "manager/app/agent_runner.h"

#include "manager/node/node_service.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

// Again and again, for a manager whose store is new.
constexpr Duration kRegistrationInterval = std::chrono::seconds{10};

}  // namespace

Result<void> AgentRunner::start() {
  server_.reset();
  agent_.reset();
  is_accepted_ = false;
  registration_due_ = {};
  std::unique_ptr<NodeAgent> agent = TRY(NodeAgent::open(options_));
  agent->set_refusal("its agent has not registered yet");
  server_ = TRY(serve_node(listen_, *agent));
  port_ = server_->port();
  agent_ = std::move(agent);
  return {};
}

v1::RegisterNodeRequest AgentRunner::registration() const {
  v1::RegisterNodeRequest request;
  request.set_name(options_.name);
  request.set_address(HostPort{options_.host, port_}.text());
  request.set_zone(zone_);
  request.set_disk_id(agent_->disk_id());
  request.set_disk_sequence(agent_->directory().sequence());
  return request;
}

void AgentRunner::complain(const std::string& complaint) {
  if (std::exchange(last_complaint_, complaint) == complaint) return;
  complaint.empty() ? log_info("{} has registered with the manager", name()) : log_warning("{}", complaint);
}

Result<void> AgentRunner::register_now(const Register& register_node) {
  TRY(register_node(registration()));
  if (std::exchange(is_accepted_, true)) return {};
  // A full disk must not keep the node from deleting.
  const Result<void> advanced = agent_->directory().advance_sequence();
  log_if_failed(advanced);
  agent_->set_refusal("");
  return advanced ? register_node(registration()) : Result<void>{};
}

Result<void> AgentRunner::keep_registered(const Register& register_node) {
  if (const Result<void> in_place = agent_ ? agent_->directory().check_in_place() : Result<void>{};
      !in_place || !agent_) {
    if (!in_place) log_warning("{}", in_place.error().message());
    if (const Result<void> started = start(); !started) {
      complain(started.error().message());
      return {};
    }
  }
  if (Clock::now() < registration_due_) return {};
  const Result<void> registered = register_now(register_node);
  if (registered) {
    registration_due_ = Clock::now() + kRegistrationInterval;
    agent_->set_refusal("");
    complain("");
    return {};
  }
  const Error& error = registered.error();
  if (error.code() == ErrorCode::kRefused) {
    log_if_failed(agent_->directory().mark_as_copy());
    return error;
  }
  if (error.code() == ErrorCode::kExists) {
    is_accepted_ = false;
    agent_->set_refusal(error.message());
  }
  // A manager of the first release does not know the sequence, and goes on with the record that it has.
  if (error.code() == ErrorCode::kInvalid) agent_->set_refusal("");
  if (error.code() != ErrorCode::kCancelled) complain("register: " + error.message());
  return {};
}

void AgentRunner::sign_off(const Register& register_node) {
  if (is_accepted_ && agent_->directory().advance_sequence()) std::ignore = register_node(registration());
}

void AgentRunner::stop_processes(bool controllers_only) {
  if (agent_) agent_->instances().stop_all(controllers_only);
}

}  // namespace drover
