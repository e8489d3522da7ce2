#include "engine/controller/membership_messages.h"

#include "engine/rpc/membership_message.h"
#include "sparse/base/text.h"

namespace drover {

Result<ReplicaStatus> status_in(const Result<v1::ReplicaInfo>& info) {
  if (!info) return info.error();
  ReplicaStatus status{.replica_id = info->replica_id(),
                       .instance_id = info->instance_id(),
                       .controller_id = info->controller_id(),
                       .epoch = info->epoch(),
                       .membership = from_message(info->membership()),
                       .size = info->size(),
                       .backing_digest = info->backing_digest(),
                       .layer_count = static_cast<std::size_t>(info->layers_size()),
                       .head_is_empty = info->head_is_empty(),
                       .lacks_base_data = !info->base().layer_id().empty(),
                       .rebuilding = info->rebuilding(),
                       .damage_seen = info->damage_seen(),
                       .incomplete_reason = info->incomplete_reason(),
                       .failure = info->failure(),
                       .format_version = info->format_version(),
                       .supported_format_version = info->supported_format_version(),
                       .flush_number = info->flush_number(),
                       .has_flushed_since_start = info->has_flushed_since_start(),
                       .has_unsettled_blocks = info->has_unsettled_blocks(),
                       .process_id = info->process_id()};
  for (const v1::LayerInfo& layer : info->layers()) {
    if (!layer.removed()) status.snapshot_names.insert(layer.name());
  }
  return status;
}

v1::ReplicaState to_message(const ListedReplica& replica) {
  v1::ReplicaState state;
  state.set_address(replica_url(replica.address));
  state.set_mode(v1::ReplicaState::ERR);
  if (replica.mode == ListedReplica::Mode::kMember) state.set_mode(v1::ReplicaState::RW);
  if (replica.mode == ListedReplica::Mode::kRebuilding) state.set_mode(v1::ReplicaState::WO);
  state.set_reason(printable(replica.reason));
  state.set_replica_id(replica.replica_id);
  state.set_current(replica.is_current);
  return state;
}

}  // namespace drover
