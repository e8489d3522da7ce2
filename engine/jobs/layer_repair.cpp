#include "engine/jobs/layer_repair.h"

#include <algorithm>
#include <set>

#include "engine/jobs/messages.h"
#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr int kMaxBlocksAsked = 512;

Result<std::string> read_block(const Layer& layer, std::uint64_t offset) {
  std::string block(kBlockBytes, '\0');
  TRY(layer.file->read(offset, mutable_bytes_of(block)));
  return block;
}

// The layer's block, if it has one there that passes its checksum.
std::optional<std::string> sound_block(const Layer& layer, std::uint64_t offset) {
  if (layer.map.end_of_run(offset, BlockState::kZero) > offset) return std::string(kBlockBytes, '\0');
  if (layer.map.end_of_run(offset, BlockState::kData) == offset) return std::nullopt;
  const auto block = read_block(layer, offset);
  if (!block || !layer.sums->verify(std::array{BlockSum{offset, sum_of_block(offset, bytes_of(*block))}}, ""))
    return std::nullopt;
  return *block;
}

class LayerRepair {
 public:
  LayerRepair(const SealedLayer& sealed, File& writable, std::stop_token stop)
      : layer_{*sealed.layer}, info_{sealed.info}, writable_{writable}, stop_{std::move(stop)} {}

  Result<void> repair_from(const v1::Peer& peer, std::vector<BlockSum>& damaged) const {
    v1::BlocksGetRequest question;
    question.set_replica_id(peer.replica_id());
    *question.mutable_layer() = info_;
    for (const auto& [offset, sum] : damaged) {
      question.add_offsets(offset);
      question.add_sums(sum);
    }
    const auto answer =
        TRY(ReplicaClient{TRY(parse_host_port(peer.address()))}.until(stop_).get_blocks(question));
    std::vector<BlockSum> left;
    for (const BlockSum& block : damaged) {
      const auto theirs = answer.blocks().find(block.offset);
      const bool is_repaired = theirs != answer.blocks().end() && is_our_block(block, theirs->second);
      is_repaired ? TRY(rewrite(block.offset, theirs->second)) : left.push_back(block);
    }
    damaged = std::move(left);
    return {};
  }

  // Nothing speaks against a block that only lacks its sum, and that no peer has.
  void accept_those_without_sums(std::vector<BlockSum>& damaged) const {
    std::erase_if(damaged, [this](const BlockSum& block) {
      if (block.sum != kUnknownSum) return false;
      const Result<std::string> ours = read_block(layer_, block.offset);
      return ours && rewrite(block.offset, *ours);
    });
  }

 private:
  // Halfway through a merge, a removed layer may hold its child's blocks on one replica and its own on
  // another. There the peer's block must agree with our sum or with our data.
  bool is_our_block(BlockSum stored, const std::string& theirs) const {
    if (theirs.size() != kBlockBytes) return false;
    if (!info_.removed() || sum_of_block(stored.offset, bytes_of(theirs)) == stored.sum) return true;
    const auto ours = read_block(layer_, stored.offset);
    return ours && *ours == theirs;
  }

  Result<void> rewrite(std::uint64_t offset, const std::string& block) const {
    TRY(writable_.write(offset, bytes_of(block).first(std::min(kBlockBytes, layer_.size - offset))));
    return layer_.sums->store(std::array{BlockSum{offset, sum_of_block(offset, bytes_of(block))}});
  }

  const Layer& layer_;
  const v1::LayerInfo& info_;
  File& writable_;
  const std::stop_token stop_;
};

}  // namespace

Result<std::vector<SealedLayer>> open_sealed_layers(Replica& replica, OpenMode mode, DamagedMap damaged) {
  std::vector<SealedLayer> layers;
  const std::shared_ptr<FillingLayer> base = replica.base.get();
  const Catalog catalog = replica.catalog();
  for (const auto& [name, entry] : catalog.layers) {
    const auto opened = replica.reader.open_layer(name, mode);
    if (!opened && opened.error().code() == ErrorCode::kCorrupt && damaged == DamagedMap::kIsLeftOut)
      continue;
    if (opened || opened.error().code() != ErrorCode::kNotFound) {
      layers.push_back({to_message(name, entry), TRY(opened)});
    } else if (base && name == catalog.base_layer()) {
      layers.push_back({to_message(name, entry), std::make_shared<const Layer>(base->arrived_part())});
    }
  }
  if (std::shared_ptr<const Layer> backing = replica.reader.backing_layer(); backing && backing->sums)
    layers.push_back({{}, std::move(backing)});
  return layers;
}

Result<void> repair_from_peers(Replica& replica, const SealedLayer& sealed, std::span<const BlockSum> damaged,
                               const v1::ScrubRequest& request, v1::ScrubReport& report,
                               const std::stop_token& stop) {
  const Layer& layer = *sealed.layer;
  std::vector<BlockSum> left{damaged.begin(), damaged.end()};
  const auto repair_all = [&]() -> Result<void> {
    const std::shared_ptr<File> file =
        sealed.is_backing() ? TRY(replica.reader.open_backing_for_repair()) : layer.file;
    const LayerRepair repair{sealed, *file, stop};
    bool have_all_answered = true;
    for (const v1::Peer& peer : request.peers()) {
      const Result<void> asked = left.empty() ? Result<void>{} : repair.repair_from(peer, left);
      log_if_failed(asked);
      have_all_answered &= static_cast<bool>(asked);
    }
    if (have_all_answered) repair.accept_those_without_sums(left);
    TRY(file->sync());
    return layer.sums->sync();
  };
  const Result<void> outcome = repair_all();
  const std::size_t repaired = outcome ? damaged.size() - left.size() : 0;
  const auto describe = [&layer](BlockSum block) {
    return printable(damaged_block(layer.file->path(), block.offset).message());
  };
  report.set_damaged_blocks(report.damaged_blocks() + damaged.size());
  report.set_repaired_blocks(report.repaired_blocks() + repaired);
  log_warning("{} damaged blocks in {}, of which {} are repaired", damaged.size(), layer.file->path(),
              repaired);
  if (repaired > 0 && report.first_repair().empty()) report.set_first_repair(describe(damaged.front()));
  if (repaired == damaged.size() || !report.error().empty()) return {};
  report.set_error(outcome ? describe(left.front()) + ", and no other replica has it whole"
                           : describe(damaged.front()) +
                                 ", and the repair has failed: " + printable(outcome.error().message()));
  return {};
}

// Replicas purge at their own pace, so a block may lie in another layer here. Its sum then tells it.
Result<v1::BlocksGetResponse> find_blocks(Replica& replica, const v1::BlocksGetRequest& request) {
  if (request.offsets_size() != request.sums_size() || request.offsets_size() > kMaxBlocksAsked) {
    return fail(ErrorCode::kInvalid, "each block needs a sum, and the limit is {} blocks", kMaxBlocksAsked);
  }
  TRY(replica.catalog().check_complete());
  const v1::LayerInfo& wanted = request.layer();
  v1::BlocksGetResponse response;
  std::set<std::uint64_t> matched;
  for (const auto& [info, layer] :
       TRY(open_sealed_layers(replica, OpenMode::kRead, DamagedMap::kIsLeftOut))) {
    const bool is_same = info.id() == wanted.id() && (!info.id().empty() || info.name() == wanted.name());
    for (int index = 0; index < request.offsets_size(); ++index) {
      const std::uint64_t offset = round_down(request.offsets(index), kBlockBytes);
      const auto block = matched.contains(offset) ? std::nullopt : sound_block(*layer, offset);
      if (!block) continue;
      if (sum_of_block(offset, bytes_of(*block)) == request.sums(index)) matched.insert(offset);
      if (matched.contains(offset) || is_same) (*response.mutable_blocks())[offset] = *block;
    }
  }
  return response;
}

}  // namespace drover
