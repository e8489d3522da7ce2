#include "manager/runner/step_calls.h"

#include "sparse/base/nested_stop.h"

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

v1::ResourceName resource_named(const std::string& name, std::optional<std::uint64_t> generation = {}) {
  v1::ResourceName request;
  request.set_name(name);
  if (generation) request.set_generation(*generation);
  return request;
}

}  // namespace

Result<void> call_agent(NodeWatches& nodes, const std::string& node, const AgentCall& call,
                        const std::stop_token& stop) {
  const NodeWatches::Contact agent = TRY(nodes.contact(node));
  const NestedStop until{stop, agent.lost};
  const auto change = [&](auto method, auto request) -> Result<void> {
    *request.mutable_known() = agent.known;
    nodes.take(node, TRY((agent.client.*method)(request, until.token())));
    return {};
  };
  Result<void> outcome = std::visit(
      Overloaded{
          [&](const v1::ReplicaCreateRequest& request) {
            return change(&NodeClient::create_replica, request);
          },
          [&](const v1::ProcessSpec& spec) { return change(&NodeClient::start_process, spec); },
          [&](const StopProcess& process) {
            return change(&NodeClient::stop_process, resource_named(process.name));
          },
          [&](const Discard& order) {
            return change(&NodeClient::discard, resource_named(order.name, order.generation));
          },
          [&](const v1::ReplicaAdoptRequest& request) { return change(&NodeClient::adopt_replica, request); },
          [&](const v1::ImagePrepareRequest& request) { return change(&NodeClient::prepare_image, request); },
          [&](const v1::ImageSendRequest& request) {
            return agent.client.send_image(request, until.token());
          }},
      call);
  return !outcome && agent.lost.stop_requested() ? fail(ErrorCode::kUnavailable, "{} is down", node)
                                                 : outcome;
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
