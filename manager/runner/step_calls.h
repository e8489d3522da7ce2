#pragma once

#include "engine/rpc/controller_client.h"
#include "manager/reconcile/plan.h"
#include "manager/runner/node_watches.h"

// The call that each kind of step stands for.
namespace drover {

Result<void> call_agent(NodeWatches& nodes, const std::string& node, const AgentCall& call,
                        const std::stop_token& stop);
Result<void> call_controller(const ControllerClient& controller, const ControllerCall& call);

}  // namespace drover
