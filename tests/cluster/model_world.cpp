#include "tests/cluster/model_world.h"

#include "tests/cluster/model_controller.h"

namespace drover {

void ModelWorld::note_replica_change() {
  for (const auto& [address, controller] : controllers) {
    if (!controller->is_reader()) controller->membership.follow_replicas();
  }
}

std::shared_ptr<RunningReplica> ModelWorld::replica_at(std::string_view address) const {
  constexpr std::string_view kScheme = "tcp://";
  if (address.starts_with(kScheme)) address.remove_prefix(kScheme.size());
  const auto found = replicas.find(address);
  return found == replicas.end() ? nullptr : found->second;
}

}  // namespace drover
