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
std::string lack_of_room(const World& world, const NodeState& node, const NodeLoad& load,
                         std::uint64_t added_bytes, std::uint64_t data_bytes) {
  const NodeRoom room{.capacity_bytes = node.capacity_bytes(),
                      .free_bytes = node.free_bytes(),
                      .scheduled_bytes = load.scheduled_bytes,
                      .reserved_bytes = load.reserved_bytes,
                      .over_provisioning_percent = world.records.settings.over_provisioning_percent()};
  if (!room.has_space_for(data_bytes)) {
    return fmt::format("has {} free, and needs {}", format_size(room.free_bytes),
                       format_size(data_bytes + room.withheld_bytes()));
  }
  if (room.may_schedule(added_bytes)) return "";
  return fmt::format("has {} scheduled, and {} more would pass its limit of {}",
                     format_size(room.scheduled_bytes), format_size(added_bytes),
                     format_size(room.scheduling_limit()));
}

std::string obstacle_on(const World& world, const v1::Node& node, const NodeLoad& load,
                        const v1::Volume& volume, std::uint64_t data_bytes) {
  if (find_by(volume.replicas(), node.name(), &v1::Replica::node) != nullptr) return "has one already";
  const NodeState* report = world.state_of(node.name());
  if (report == nullptr) return "is not ready";
  if (node.draining()) return "is being drained";
  return lack_of_room(world, *report, load, volume.size(),
                      std::max(data_bytes, volume.thick() ? volume.size() : 0));
}

// An order of all the nodes that differs from volume to volume, and jumps about: names in a row share a zone.
class NodeOrder {
 public:
  NodeOrder(std::size_t nodes, const v1::Volume& volume) : nodes_{nodes} {
    if (nodes <= kNodesCompared) return;
    first_ = checksum64(bytes_of(volume.id()), volume.bookkeeping().replicas_made()) % nodes;
    for (stride_ = nodes * 618 / 1000; std::gcd(stride_, nodes) != 1;) ++stride_;
  }

  std::size_t stop(std::size_t step) const { return (first_ + step * stride_) % nodes_; }

 private:
  std::size_t nodes_;
  std::size_t first_ = 0;
  std::size_t stride_ = 1;
};

}  // namespace

std::ptrdiff_t replicas_in_zone(const World& world, const v1::Volume& volume, const std::string& node) {
  const auto zone_of = [&world](const std::string& name) {
    const v1::Node* record = find_in(world.records.nodes, name);
    return record == nullptr ? std::string{} : record->zone();
  };
  return std::ranges::count_if(volume.replicas(), [&](const v1::Replica& each) {
    return !each.removing() && !world.is_gone(each.node()) && !world.is_draining(each.node()) &&
           zone_of(each.node()) == zone_of(node);
  });
}

Result<void> check_room_to_grow(const World& world, const v1::Volume& volume, std::uint64_t added_bytes,
                                std::uint64_t added_data_bytes) {
  for (const v1::Replica& replica : volume.replicas()) {
    const NodeState* node = world.state_of(replica.node());
    if (node == nullptr || replica.removing()) continue;
    const std::string lack = lack_of_room(world, *node, world.records.index.load_of(replica.node()),
                                          added_bytes, added_data_bytes);
    if (!lack.empty()) return fail(ErrorCode::kNoSpace, "{} {}", replica.node(), lack);
  }
  return {};
}

Result<std::string> choose_node(const World& world, const v1::Volume& volume, std::uint64_t data_bytes) {
  const std::set<std::string> neighbours = nodes_of_family(world.records, volume);
  const bool must_link = lacks_content(volume) && volume.clone_mode() == word::kLinked;
  std::vector<std::string> fitting;
  std::vector<std::string> obstacles;
  const auto consider = [&](const std::string& name, const v1::Node* node) {
    const bool is_beside = neighbours.contains(name);
    std::string obstacle =
        obstacle_on(world, *node, world.records.index.load_of(name), volume,
                    data_bytes - (is_beside ? std::min(data_bytes, volume.shared_size()) : 0));
    if (obstacle.empty() && must_link && !is_beside) obstacle = "has no healthy replica of the source";
    obstacle.empty() ? fitting.push_back(name) : obstacles.push_back(fmt::format("{} {}", name, obstacle));
  };
  for (const std::string& name : neighbours) {
    if (const v1::Node* node = find_in(world.records.nodes, name)) consider(name, node);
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
    return std::tuple{node == volume.bookkeeping().avoided_node(), replicas_in_zone(world, volume, node),
                      !neighbours.contains(node), lacks_content(volume) ? queue : 0, -room};
  };
  if (!fitting.empty()) return std::ranges::min(fitting, {}, cost);
  std::string reason = obstacles.empty() ? "no agent has registered" : obstacles.front();
  for (std::size_t index = 1; index < std::min(obstacles.size(), kMaxNodesExplained); ++index)
    reason += "; " + obstacles[index];
  if (obstacles.size() > kMaxNodesExplained)
    reason += fmt::format("; and {} more", obstacles.size() - kMaxNodesExplained);
  return fail(ErrorCode::kNoSpace, "no node fits {} replica: {}", volume.replicas().empty() ? "a" : "another",
              reason);
}

}  // namespace drover
