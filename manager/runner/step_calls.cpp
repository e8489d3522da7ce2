#include "manager/runner/step_calls.h"

namespace drover {
namespace {

template <class... Cases>
struct Overloaded : Cases... {
  using Cases::operator()...;
};
template <class... Cases>
Overloaded(Cases...) -> Overloaded<Cases...>;

v1::SnapshotName snapshot_named(const std::string& name) {
  v1::SnapshotName snapshot;
  snapshot.set_name(name);
  return snapshot;
}

v1::ResourceName request_for(const Discard& thing) {
  v1::ResourceName request;
  request.set_name(thing.name);
  if (thing.generation) request.set_generation(*thing.generation);
  return request;
}

}  // namespace

Result<void> call_agent(NodeWatches& nodes, const std::string& node, const AgentCall& call,
                        const std::stop_token& stop) {
  const NodeClient agent = TRY(nodes.client_of(node));
  const auto take = [&](Result<v1::NodeReport> report) -> Result<void> {
    nodes.take(node, TRY(std::move(report)));
    return {};
  };
  return std::visit(
      Overloaded{
          [&](const v1::ReplicaCreateRequest& request) { return take(agent.create_replica(request, stop)); },
          [&](const v1::ProcessSpec& spec) { return take(agent.start_process(spec, stop)); },
          [&](const StopProcess& process) { return take(agent.stop_process(process.name, stop)); },
          [&](const Discard& thing) { return take(agent.discard(request_for(thing), stop)); },
          [&](const v1::ReplicaAdoptRequest& request) { return take(agent.adopt_replica(request, stop)); },
          [&](const v1::ImagePrepareRequest& request) { return take(agent.prepare_image(request, stop)); },
          [&](const v1::ImageSendRequest& request) { return agent.send_image(request, stop); }},
      call);
}

Result<void> call_controller(const ControllerClient& controller, const ControllerCall& call) {
  return std::visit(
      Overloaded{[&](const v1::FrontendSetRequest& request) { return controller.set_frontend(request); },
                 [&](const v1::ReplicaAddresses& kept) { return controller.force_quorum(kept); },
                 [&](const v1::SnapshotCreateRequest& request) -> Result<void> {
                   TRY(controller.create_snapshot(request));
                   return {};
                 },
                 [&](const RemoveSnapshot& snapshot) {
                   return controller.remove_snapshot(snapshot_named(snapshot.name));
                 },
                 [&](const RevertTo& revert) { return controller.revert(snapshot_named(revert.snapshot)); },
                 [&](const Purge& /*purge*/) { return controller.purge(); },
                 [&](const v1::VolumeExpandRequest& request) { return controller.expand(request); },
                 [&](const v1::VolumeCloneRequest& request) { return controller.clone(request); },
                 [&](const v1::ScrubOrder& order) { return controller.start_scrub(order); },
                 [&](const v1::FlattenOrder& order) { return controller.flatten(order); },
                 [&](const v1::ReplicaAddRequest& request) { return controller.add_replica(request); },
                 [&](const v1::ReplicaAddress& replica) { return controller.remove_replica(replica); }},
      call);
}

}  // namespace drover
