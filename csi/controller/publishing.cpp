// A node's use of a volume is a ticket. The manager refuses a second one unless both are for sharing.

#include "csi/common/access.h"
#include "csi/controller/controller_calls.h"
#include "csi/controller/describe.h"
#include "csi/controller/references.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// A quick clone is not worth a round of the attacher's back-off.
constexpr Duration kCloneTimeout = std::chrono::seconds{2};

// The node on which the controller had best run, or nothing.
Result<std::string> home_for(const ControllerCall& call, const std::string& node_id) {
  const auto nodes = TRY(call.manager.get<v1::NodeList>("/v1/nodes"));
  const v1::Node* node = find_by(nodes.items(), node_id, &v1::Node::name);
  if (node == nullptr && node_id != call.own_node_id)
    return fail(ErrorCode::kNotFound, "node {} not found", quote(node_id));
  return node != nullptr && node->ready() && !node->draining() ? node_id : "";
}

Result<void> await_content(const ManagerClient& manager, const std::string& id) {
  const Clock::time_point deadline = Clock::now() + kCloneTimeout;
  return poll_until(manager, [&](const ManagerClient& /*retrying*/) -> Result<bool> {
    const v1::Volume volume = TRY(live_volume(manager, id));
    const Result<void> cloned = check_cloned(volume);
    if (cloned || (is_cloning(volume) && Clock::now() < deadline)) return static_cast<bool>(cloned);
    return Error{is_cloning(volume) ? ErrorCode::kUnavailable : ErrorCode::kRefused,
                 cloned.error().message()};
  });
}

}  // namespace

Result<spec::ControllerPublishVolumeResponse> serve(const ControllerCall& call,
                                                    const spec::ControllerPublishVolumeRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  TRY(require("node_id", request.node_id()));
  const Access access = TRY(access_of(request.volume_capability()));
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  const std::string home = TRY(home_for(call, request.node_id()));
  TRY(await_content(call.manager, request.volume_id()));
  const v1::Volume wanted = TRY(live_volume(call.manager, request.volume_id()));
  if (!access.is_read_only && !request.readonly()) TRY(check_is_regular(wanted, "be written"));
  TRY(add_reference(call.manager, request.volume_id()));

  v1::AttachRequest ticket;
  ticket.set_type(word::kCsi);
  ticket.set_ticket(ticket_for(request.node_id()));
  ticket.set_client(request.node_id());
  ticket.set_shared(access.spans_nodes || is_shallow(wanted));
  ticket.set_read_only(access.is_read_only || request.readonly());
  if (!ticket.shared()) ticket.set_node(home);
  const std::string path = volume_path(wanted.name()) + "/attach";
  Result<v1::Volume> volume = call.manager.post<v1::Volume>(path, ticket);
  // It may be served from elsewhere for another purpose, and works from there too.
  if (!volume && volume.error().code() == ErrorCode::kRefused && !ticket.node().empty()) {
    ticket.clear_node();
    volume = call.manager.post<v1::Volume>(path, ticket);
  }
  volume = VolumeWaits{call.manager, TRY(volume)}.attached(ticket.ticket());
  // The ticket stands, so the caller must either try again or unpublish.
  if (!volume) return Error{ErrorCode::kUnavailable, volume.error().message()};
  spec::ControllerPublishVolumeResponse response;
  (*response.mutable_publish_context())[kEndpointKey] = endpoint_for(volume->endpoint(), request.node_id());
  return response;
}

Result<spec::ControllerUnpublishVolumeResponse> serve(const ControllerCall& call,
                                                      const spec::ControllerUnpublishVolumeRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  const Result<void> released = [&]() -> Result<void> {
    v1::Volume volume = TRY(live_volume(call.manager, request.volume_id()));
    for (const auto tickets = volume.tickets(); const v1::Ticket& ticket : tickets) {
      if (ticket.type() != word::kCsi || (!request.node_id().empty() && ticket.client() != request.node_id()))
        continue;
      v1::TicketRequest release;
      release.set_ticket(ticket.id());
      volume = TRY(call.manager.post<v1::Volume>(volume_path(volume.name()) + "/detach", release));
    }
    // A node that was given up may still be connected, and must be cut off before the next one mounts.
    TRY(VolumeWaits{call.manager, volume}.unserved());
    return {};
  }();
  if (!is_not_found(released)) TRY(released);
  TRY(drop_reference(call.manager, request.volume_id()));
  return spec::ControllerUnpublishVolumeResponse{};
}

}  // namespace drover
