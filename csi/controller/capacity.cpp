// How much room there is for a class's volumes, by the scheduler's own formula.

#include "csi/common/access.h"
#include "csi/controller/controller_calls.h"
#include "csi/controller/parameters.h"
#include "manager/messages/node_room.h"

namespace drover {
namespace {

// The most that can be kept `copies` times, with no two copies on one node. `rooms` has the largest first.
std::uint64_t room_for_copies(const std::vector<std::uint64_t>& rooms, std::size_t copies) {
  std::uint64_t rest = 0;
  for (const std::uint64_t each : rooms) rest += each;
  // A node with more than its share can hold only one whole copy.
  for (auto largest = rooms.begin(); copies > 1 && *largest > rest / copies; --copies) rest -= *largest++;
  return copies == 0 ? 0 : rest / copies;
}

// By node, the largest first. Room for less than the `least` that a claim is rounded up to is none.
Result<std::vector<std::uint64_t>> rooms_of_nodes(const ManagerClient& manager, const v1::Settings& settings,
                                                  std::uint64_t least) {
  std::vector<std::uint64_t> rooms;
  for (const auto nodes = TRY(manager.get<v1::NodeList>("/v1/nodes")); const v1::Node& node : nodes.items()) {
    if (!node.ready() || node.draining()) continue;
    const NodeRoom room{.capacity_bytes = node.capacity_bytes(),
                        .free_bytes = node.free_bytes(),
                        .scheduled_bytes = node.scheduled_bytes(),
                        .reserved_bytes = node.reserved_bytes(),
                        .over_provisioning_percent = settings.over_provisioning_percent()};
    const std::uint64_t bytes = round_down(room.largest_replica(), kBlockBytes);
    rooms.push_back(bytes < least ? 0 : bytes);
  }
  std::ranges::sort(rooms, std::greater{});
  return rooms;
}

}  // namespace

Result<spec::GetCapacityResponse> serve(const ControllerCall& call, const spec::GetCapacityRequest& request) {
  const VolumeClass asked = TRY(parse_volume_class(request.parameters()));
  spec::GetCapacityResponse response;
  std::uint64_t least = request.volume_capabilities().empty() ? least_size_of(asked, {}) : 0;
  for (const spec::VolumeCapability& capability : request.volume_capabilities()) {
    // The provisioner asks without an access mode.
    if (capability.access_mode().mode() != spec::VolumeCapability::AccessMode::UNKNOWN &&
        !access_of(capability))
      return response;
    least = std::max(least, least_size_of(asked, {.is_block = capability.has_block(),
                                                  .fs_type = capability.mount().fs_type()}));
  }
  const auto settings = TRY(call.manager.get<v1::Settings>("/v1/settings"));
  const std::vector<std::uint64_t> rooms = TRY(rooms_of_nodes(call.manager, settings, least));
  // With too few nodes a volume is made all the same, with a replica on each.
  const std::size_t copies = std::min<std::size_t>(rooms.size(), asked.volume.has_number_of_replicas()
                                                                     ? asked.volume.number_of_replicas()
                                                                     : settings.default_replicas());
  response.set_available_capacity(
      static_cast<std::int64_t>(round_down(room_for_copies(rooms, copies), kBlockBytes)));
  // Kubernetes' scheduler goes by this, since one volume cannot use the room of several nodes.
  response.mutable_maximum_volume_size()->set_value(
      static_cast<std::int64_t>(copies == 0 ? 0 : std::min(rooms[copies - 1], kMaxContentBytes)));
  return response;
}

}  // namespace drover
