#include "tests/cluster/model_replica.h"

#include <algorithm>

namespace drover {

v1::ReplicaFacts ModelReplica::facts() const {
  v1::ReplicaFacts facts;
  facts.set_epoch(epoch);
  facts.set_controller_id(controller_id);
  facts.set_replica_id(id);
  facts.set_volume_id(membership.volume_id);
  facts.set_members_epoch(membership.epoch);
  facts.set_members_sequence(membership.sequence);
  facts.mutable_members()->Add(membership.members.begin(), membership.members.end());
  facts.set_size(tree.size);
  facts.set_whole(is_whole);
  facts.set_image(image);
  facts.set_cloned(is_whole && (is_written || !tree.cloned.empty() || !tree.snapshots.empty()));
  facts.set_written(facts.cloned() && is_written);
  facts.set_base_snapshot_id(tree.base);
  return facts;
}

bool ModelReplica::has_snapshot(const std::string& snapshot_id) const {
  return is_whole &&
         std::ranges::any_of(tree.snapshots, [&](const auto& each) { return each.second.id == snapshot_id; });
}

}  // namespace drover
