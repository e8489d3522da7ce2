#include "manager/reconcile/queue.h"

namespace drover {
namespace {

struct Claim {
  Transfer kind;
  const std::string& volume_id;
  const std::string& node;
  const v1::QueueSlot& turn;
};

std::vector<Claim> claims_of(const std::vector<const v1::Volume*>& volumes) {
  std::vector<Claim> claims;
  for (const v1::Volume* volume : volumes) {
    const std::string& id = volume->id();
    for (const v1::Replica& replica : volume->replicas()) {
      if (volume->clone_status().has_turn() && !replica.directory().empty())
        claims.push_back({kind_of_clone(*volume), id, replica.node(), volume->clone_status().turn()});
      // One that cannot reach its source keeps nobody waiting.
      if (volume->flatten().has_turn() && volume->flatten().error().empty() && is_usable(replica))
        claims.push_back({Transfer::kClone, id, replica.node(), volume->flatten().turn()});
      if (replica.has_rebuild())
        claims.push_back({Transfer::kRebuild, id, replica.node(), replica.rebuild()});
    }
  }
  return claims;
}

}  // namespace

std::string await_turn(Pass& pass, Transfer kind, const std::string& node, v1::QueueSlot& turn) {
  if (!turn.has_since()) *turn.mutable_since() = pass.now();
  const std::pair own_place{time_of(turn.since()), pass.volume.id()};
  std::size_t running = 0;
  std::size_t ahead = 0;
  for (const Claim& claim : claims_of(pass.world.records.volumes_by(By::kQueueNode, node))) {
    if (claim.kind != kind || claim.node != node || claim.volume_id == pass.volume.id()) continue;
    if (claim.turn.running()) {
      ++running;
    } else if (std::pair{time_of(claim.turn.since()), claim.volume_id} < own_place) {
      ++ahead;
    }
  }
  const v1::Settings& settings = pass.world.records.settings;
  const std::size_t limit =
      kind != Transfer::kRebuild ? settings.clones_per_node() : settings.rebuilds_per_node();
  if (running + ahead >= limit) {
    return fmt::format("queued: {} takes {} {}{} at a time, and {} {} ahead", node, limit,
                       kind != Transfer::kRebuild ? "clone" : "rebuild", limit == 1 ? "" : "s",
                       running + ahead, running + ahead == 1 ? "is" : "are");
  }
  turn.set_running(true);
  *turn.mutable_since() = pass.now();
  return "";
}

const v1::Replica* least_loaded_source(const World& world, const v1::Volume& source,
                                       const std::string& target_node) {
  const auto cost = [&](const v1::Replica& each) {
    return std::tuple{!is_usable(each), world.records.index.ids(By::kSendingNode, each.node()).size(),
                      each.node() != target_node};
  };
  const auto best = std::ranges::min_element(source.replicas(), {}, cost);
  return best != source.replicas().end() && is_usable(*best) ? &*best : nullptr;
}

}  // namespace drover
