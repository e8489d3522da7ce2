#include "manager/reconcile/scheduler.h"

#include "sparse/base/range.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

// A disk is not filled to the brim: it keeps a twentieth, or this much.
constexpr std::uint64_t kLargestReserve = kGiB;
constexpr std::size_t kMostNodesExplained = 8;

// What keeps a node from taking on `added_bytes` of volume, of which `data_bytes` need room now.
std::string lack_of_room(const World& world, const v1::NodeReport& node, const NodeLoad& load,
                         std::uint64_t added_bytes, std::uint64_t data_bytes) {
  const std::uint64_t needed =
      data_bytes + load.reserved_bytes + std::min(kLargestReserve, node.capacity_bytes() / 20);
  if (node.free_bytes() < needed)
    return fmt::format("has {} free, and needs {}", format_size(node.free_bytes()), format_size(needed));
  const std::uint64_t percent = world.records.settings.over_provisioning_percent();
  const std::uint64_t limit = node.capacity_bytes() / 100 * percent;
  if (percent == 0 || load.scheduled_bytes + added_bytes <= limit) return "";
  return fmt::format("has {} scheduled, and {} more would pass its limit of {}",
                     format_size(load.scheduled_bytes), format_size(added_bytes), format_size(limit));
}

std::string obstacle_on(const World& world, const v1::Node& node, const NodeLoad& load,
                        const v1::Volume& volume, std::uint64_t data_bytes) {
  if (find_by(volume.replicas(), node.name(), &v1::Replica::node) != nullptr) return "has one already";
  const v1::NodeReport* report = world.report_of(node.name());
  if (report == nullptr) return "is not ready";
  if (node.draining()) return "is being drained";
  return lack_of_room(world, *report, load, volume.size(),
                      std::max(data_bytes, volume.thick() ? volume.size() : 0));
}

}  // namespace

std::map<std::string, NodeLoad> load_by_node(const Records& records) {
  std::map<std::string, NodeLoad> loads;
  for (const auto& [id, volume] : records.volumes) {
    for (const v1::Replica& replica : volume->replicas()) {
      NodeLoad& load = loads[replica.node()];
      const bool is_whole = replica.current() && !lacks_content(*volume);
      ++load.replicas;
      load.scheduled_bytes += volume->size();
      const std::uint64_t unwritten =
          volume->size() - (is_whole ? std::min(volume->size(), full_size(*volume)) : 0);
      load.promised_bytes += unwritten;
      load.reserved_bytes += volume->thick() ? unwritten : 0;
      load.arrivals += is_whole ? 0 : 1;
    }
  }
  return loads;
}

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
  std::map<std::string, NodeLoad> loads = load_by_node(world.records);
  for (const v1::Replica& replica : volume.replicas()) {
    const v1::NodeReport* node = world.report_of(replica.node());
    if (node == nullptr || replica.removing()) continue;
    const std::string lack = lack_of_room(world, *node, loads[replica.node()], added_bytes, added_data_bytes);
    if (!lack.empty()) return fail(ErrorCode::kNoSpace, "{} {}", replica.node(), lack);
  }
  return {};
}

std::map<std::string, std::string> neighbours_of(const Records& records, const v1::Volume& volume) {
  std::map<std::string, std::string> neighbours;
  if (volume.clone_mode() != word::kLinked || (!lacks_content(volume) && volume.clone_depth() == 0))
    return neighbours;
  for (const auto& [id, other] : records.volumes) {
    const bool is_source = id == volume.clone_status().source_id();
    if (id == volume.id() || !(is_source || (!lacks_content(volume) && have_layer_in_common(volume, *other))))
      continue;
    for (const v1::Replica& replica : other->replicas()) {
      if (is_usable(replica) && (is_source || !neighbours.contains(replica.node())))
        neighbours[replica.node()] = id;
    }
  }
  return neighbours;
}

Result<std::string> choose_node(const World& world, const v1::Volume& volume, std::uint64_t data_bytes) {
  std::map<std::string, NodeLoad> loads = load_by_node(world.records);
  const std::map<std::string, std::string> neighbours = neighbours_of(world.records, volume);
  const bool must_link = lacks_content(volume) && volume.clone_mode() == word::kLinked;
  std::vector<std::string> fitting;
  std::vector<std::string> obstacles;
  for (const auto& [name, node] : world.records.nodes) {
    const bool is_beside = neighbours.contains(name);
    std::string obstacle =
        obstacle_on(world, *node, loads[name], volume,
                    data_bytes - (is_beside ? std::min(data_bytes, volume.shared_size()) : 0));
    if (obstacle.empty() && must_link && !is_beside) obstacle = "has no healthy replica of the source";
    obstacle.empty() ? fitting.push_back(name) : obstacles.push_back(fmt::format("{} {}", name, obstacle));
  }
  const auto cost = [&](const std::string& node) {
    const double room = static_cast<double>(world.report_of(node)->free_bytes()) -
                        static_cast<double>(loads[node].promised_bytes);
    // A clone that would have to queue goes where it need not.
    const std::uint32_t queue = loads[node].arrivals / world.records.settings.clones_per_node();
    return std::tuple{node == volume.bookkeeping().avoided_node(), replicas_in_zone(world, volume, node),
                      !neighbours.contains(node), lacks_content(volume) ? queue : 0, -room};
  };
  if (!fitting.empty()) return std::ranges::min(fitting, {}, cost);
  std::string reason = obstacles.empty() ? "no agent has registered" : obstacles.front();
  for (std::size_t index = 1; index < std::min(obstacles.size(), kMostNodesExplained); ++index)
    reason += "; " + obstacles[index];
  if (obstacles.size() > kMostNodesExplained)
    reason += fmt::format("; and {} more", obstacles.size() - kMostNodesExplained);
  return fail(ErrorCode::kNoSpace, "no node fits {} replica: {}", volume.replicas().empty() ? "a" : "another",
              reason);
}

}  // namespace drover
