#include "manager/reconcile/queue.h"

namespace drover {

std::size_t limit_of(const v1::Settings& settings, Transfer kind) {
  return kind == Transfer::kRebuild ? settings.rebuilds_per_node() : settings.clones_per_node();
}

std::string await_slot(VolumePass& pass, Transfer kind, const std::string& node, v1::QueueSlot& slot) {
  if (!slot.has_since()) *slot.mutable_since() = pass.now();
  const std::size_t ahead =
      pass.world.records.index.queues().ahead_of({kind, node}, pass.volume.id(), slot.since());
  if (const std::size_t limit = limit_of(pass.world.records.settings, kind); ahead >= limit) {
    return fmt::format("queued: {} takes {} {}{} at a time, and {} {} ahead", node, limit,
                       kind == Transfer::kRebuild ? "rebuild" : "clone", limit == 1 ? "" : "s", ahead,
                       ahead == 1 ? "is" : "are");
  }
  slot.set_running(true);
  *slot.mutable_since() = pass.now();
  return "";
}

const v1::Replica* least_loaded_source(const World& world, const v1::Volume& source,
                                       const std::string& target_node) {
  const auto cost = [&](const v1::Replica& each) {
    return std::tuple{!is_usable(each), world.records.index.count(By::kSendingNode, each.node()),
                      each.node() != target_node};
  };
  const auto best = std::ranges::min_element(source.replicas(), {}, cost);
  return best != source.replicas().end() && is_usable(*best) ? &*best : nullptr;
}

}  // namespace drover
