#pragma once

#include <functional>
#include <memory>
#include <span>
#include <stop_token>

#include "engine/replica/replica.h"
#include "proto/replica.pb.h"

// Repairing the blocks of layers that no longer change, from other replicas that have them whole.
namespace drover {

// A snapshot's layer, what has arrived of a lazy clone's base, or the backing file.
struct SealedLayer {
  v1::LayerInfo info;  // Has no name for the backing file.
  std::shared_ptr<const Layer> layer;

  bool is_backing() const { return info.name().empty(); }
};

enum class DamagedMap : std::uint8_t { kFails, kIsLeftOut };

// They are pinned together, so that no merge carries blocks from one into another meanwhile.
Result<std::vector<SealedLayer>> open_sealed_layers(Replica& replica, OpenMode mode,
                                                    DamagedMap damaged = DamagedMap::kFails);

// `damaged` has the stored sums. It counts them in the report, and says there what it could not repair. A
// hidden block that it cannot repair does not count.
Result<void> repair_from_peers(Replica& replica, const SealedLayer& sealed, std::span<const BlockSum> damaged,
                               const std::function<bool(std::uint64_t offset)>& is_hidden,
                               const v1::ScrubRequest& request, v1::ScrubReport& report,
                               const std::stop_token& stop);

// The peer's side.
Result<v1::BlocksGetResponse> find_blocks(Replica& replica, const v1::BlocksGetRequest& request);

}  // namespace drover
