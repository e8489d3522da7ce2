#include "manager/reconcile/scheduler.h"

#include <numeric>

#include "manager/messages/node_room.h"
#include "manager/reconcile/family.h"
#include "sparse/base/hash.h"
#include "sparse/base/range.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr std::size_t kMaxNodesExplained = 8;
// The best of this many is nearly as good as the best of all, and costs the same in any cluster.
constexpr std::size_t kNodesCompared = 32;

// What keeps a node from taking on `added_bytes` of volume, of which `data_bytes` need room now.
Reason lack_of_room(const World& world, const std::string& name, std::uint64_t added_bytes,
                    std::uint64_t data_bytes) {
  const NodeState& node = *world.state_of(name);
  const NodeLoad load = world.records.index.load_of(name);
  const NodeRoom room{.capacity_bytes = node.capacity_bytes(),
                      .free_bytes = node.free_bytes(),
                      .scheduled_bytes = load.scheduled_bytes,
                      .reserved_bytes = load.reserved_bytes,
                      .over_provisioning_percent = world.records.settings.over_provisioning_percent()};
  if (!room.has_space_for(data_bytes)) {
    return because(Reason::NODE_LACKS_SPACE, name, format_size(room.free_bytes),
                   format_size(data_bytes + room.withheld_bytes()));
  }
  if (room.may_schedule(added_bytes)) return {};
  return because(Reason::NODE_OVER_PROVISIONED, name, format_size(room.scheduled_bytes),
                 format_size(added_bytes), format_size(room.scheduling_limit()));
}

Reason obstacle_on(const World& world, const record::Node& node, const Volume& volume,
                   std::uint64_t data_bytes) {
  const std::string& name = node.name();
  if (find_by(volume.replicas(), name, &record::Replica::node) != nullptr)
    return because(Reason::NODE_HAS_REPLICA, name);
  if (!world.is_ready(name)) return because(Reason::NODE_NOT_READY, name);
  if (node.draining()) return because(Reason::NODE_DRAINING, name);
  return lack_of_room(world, name, volume.size(),
                      std::max(data_bytes, volume.spec.thick() ? volume.size() : 0));
}

Reason refusal_of(const Volume& volume, const std::vector<Reason>& obstacles) {
  Reason refusal = because(volume.replicas().empty() ? Reason::NO_NODE_FITS : Reason::NO_FURTHER_NODE_FITS);
  if (obstacles.empty()) add_detail(refusal, because(Reason::NO_NODE_REGISTERED));
  const std::size_t explained = std::min(obstacles.size(), kMaxNodesExplained);
  for (std::size_t index = 0; index < explained; ++index) add_detail(refusal, obstacles[index]);
  if (obstacles.size() > explained)
    add_detail(refusal, because(Reason::MORE_NODES, obstacles.size() - explained));
  return refusal;
}

// An order of all the nodes that differs from volume to volume, and jumps about: names in a row share a zone.
class NodeOrder {
 public:
  NodeOrder(std::size_t nodes, const Volume& volume) : nodes_{nodes} {
    if (nodes <= kNodesCompared) return;
    first_ = checksum64(bytes_of(volume.id), volume.status.replicas_made()) % nodes;
    for (stride_ = nodes * 618 / 1000; std::gcd(stride_, nodes) != 1;) ++stride_;
  }

  std::size_t stop(std::size_t step) const { return (first_ + step * stride_) % nodes_; }

 private:
  std::size_t nodes_;
  std::size_t first_ = 0;
  std::size_t stride_ = 1;
};

}  // namespace

std::ptrdiff_t replicas_in_zone(const World& world, const Volume& volume, const std::string& node) {
  const auto zone_of = [&world](const std::string& name) {
    const record::Node* record = find_in(world.records.nodes, name);
    return record == nullptr ? std::string{} : record->zone();
  };
  return std::ranges::count_if(volume.replicas(), [&](const record::Replica& each) {
    return !each.removing() && !world.is_gone(each.node()) && !world.is_draining(each.node()) &&
           zone_of(each.node()) == zone_of(node);
  });
}

Reason obstacle_to_growth(const World& world, const Volume& volume, std::uint64_t added_bytes,
                          std::uint64_t added_data_bytes) {
  for (const record::Replica& replica : volume.replicas()) {
    if (!world.is_ready(replica.node()) || replica.removing()) continue;
    if (Reason lack = lack_of_room(world, replica.node(), added_bytes, added_data_bytes); is_given(lack))
      return lack;
  }
  return {};
}

Placement choose_node(const World& world, const Volume& volume, std::uint64_t data_bytes) {
  const std::set<std::string> neighbours = nodes_of_family(world.records, volume);
  const bool must_link = lacks_content(volume) && is_linked(volume);
  std::vector<std::string> fitting;
  std::vector<Reason> obstacles;
  const auto consider = [&](const std::string& name, const record::Node* node) {
    const bool is_beside = neighbours.contains(name);
    Reason obstacle =
        obstacle_on(world, *node, volume,
                    data_bytes - (is_beside ? std::min(data_bytes, volume.status.shared_size()) : 0));
    if (!is_given(obstacle) && must_link && !is_beside) obstacle = because(Reason::NODE_LACKS_SOURCE, name);
    is_given(obstacle) ? obstacles.push_back(std::move(obstacle)) : fitting.push_back(name);
  };
  for (const std::string& name : neighbours) {
    if (const record::Node* node = find_in(world.records.nodes, name)) consider(name, node);
  }
  const std::size_t nodes = world.records.nodes.untracked().size();
  const NodeOrder node_order{nodes, volume};
  for (std::size_t step = 0; step < nodes && (must_link ? step : fitting.size()) < kNodesCompared; ++step) {
    const auto& [name, node] = world.records.nodes.untracked().nth(node_order.stop(step));
    if (!neighbours.contains(name)) consider(name, node.get());
  }
  const auto cost = [&](const std::string& node) {
    const NodeLoad load = world.records.index.load_of(node);
    const double room =
        static_cast<double>(world.state_of(node)->free_bytes()) - static_cast<double>(load.promised_bytes);
    // A clone that would have to queue goes where it need not.
    const std::uint32_t queue = load.arrivals / world.records.settings.clones_per_node();
    return std::tuple{node == volume.status.avoided_node(), replicas_in_zone(world, volume, node),
                      !neighbours.contains(node), lacks_content(volume) ? queue : 0, -room};
  };
  if (fitting.empty()) return {.refusal = refusal_of(volume, obstacles)};
  return {std::ranges::min(fitting, {}, cost)};
}

}  // namespace drover
