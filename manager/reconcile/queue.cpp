#include "manager/reconcile/queue.h"

namespace drover {

std::size_t limit_of(const v1::Settings& settings, Transfer kind) {
  return kind == Transfer::kRebuild ? settings.rebuilds_per_node() : settings.clones_per_node();
}

Reason why_queued(const VolumePass& pass, const QueueName& queue, const Stamp& since) {
  const std::size_t ahead = pass.world.records.index.queues().ahead_of(queue, pass.volume.id, since);
  const std::size_t limit = limit_of(pass.world.records.settings, queue.kind);
  if (ahead < limit) return {};
  return because(
      queue.kind == Transfer::kRebuild ? Reason::QUEUED_BEHIND_REBUILDS : Reason::QUEUED_BEHIND_CLONES,
      queue.node, limit, ahead);
}

Reason await_slot(VolumePass& pass, Transfer kind, const std::string& node, record::QueueSlot& slot) {
  if (!slot.has_since()) *slot.mutable_since() = pass.now();
  if (Reason reason = why_queued(pass, {kind, node}, slot.since()); is_given(reason)) return reason;
  slot.set_running(true);
  *slot.mutable_since() = pass.now();
  return {};
}

const record::Replica* least_loaded_source(const World& world, const Volume& source,
                                           const std::string& target_node) {
  const auto cost = [&](const record::Replica& each) {
    return std::tuple{!is_usable(each), world.records.index.count(By::kSendingNode, each.node()),
                      each.node() != target_node};
  };
  const auto best = std::ranges::min_element(source.replicas(), {}, cost);
  return best != source.replicas().end() && is_usable(*best) ? &*best : nullptr;
}

}  // namespace drover
