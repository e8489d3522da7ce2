#include "engine/jobs/layer_repair.h"

#include <algorithm>
#include <map>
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

// Each step repairs some of the damaged blocks, and leaves the others for the next.
class LayerRepair {
 public:
  LayerRepair(const SealedLayer& sealed, File& writable, std::vector<BlockSum>& damaged,
              const v1::ScrubRequest& request, std::stop_token stop)
      : layer_{*sealed.layer},
        info_{sealed.info},
        writable_{writable},
        damaged_{damaged},
        request_{request},
        stop_{std::move(stop)} {}

  // The best evidence comes first, so that one peer's wrong block never replaces a sum that another confirms.
  Result<void> run(FillingLayer* base) {
    const Answers answers = ask_peers(damaged_);
    TRY(repair_each([&](BlockSum stored) { return with_sum(answers, stored); }));
    if (base != nullptr) TRY(repair_each([&](BlockSum stored) { return from_source(*base, stored.offset); }));
    TRY(repair_each([&](BlockSum stored) { return of_same_layer(answers, stored.offset); }));
    if (!have_all_answered_) return {};
    TRY(keep_those_that_a_peer_confirms());
    // Nothing speaks against a block that only lacks its sum, and that no peer has.
    return repair_each([this](BlockSum stored) {
      return stored.sum == kUnknownSum ? our_block(stored.offset) : std::nullopt;
    });
  }

 private:
  using Block = std::optional<std::string>;
  using Answers = std::multimap<std::uint64_t, std::string>;  // By offset.

  Answers ask_peers(std::span<const BlockSum> blocks) {
    v1::BlocksGetRequest question;
    *question.mutable_layer() = info_;
    for (const auto& [offset, sum] : blocks) {
      question.add_offsets(offset);
      question.add_sums(sum);
    }
    Answers answers;
    const auto ask = [&](const v1::Peer& peer) -> Result<void> {
      question.set_replica_id(peer.replica_id());
      const auto answer =
          TRY(ReplicaClient{TRY(parse_host_port(peer.address()))}.until(stop_).get_blocks(question));
      for (const auto& [offset, block] : answer.blocks()) {
        if (block.size() == kBlockBytes) answers.emplace(offset, block);
      }
      return {};
    };
    const auto is_answered = [&answers](BlockSum block) { return with_sum(answers, block).has_value(); };
    for (const v1::Peer& peer : request_.peers()) {
      if (std::ranges::all_of(blocks, is_answered)) break;
      const Result<void> asked = ask(peer);
      log_if_failed(asked);
      have_all_answered_ &= static_cast<bool>(asked);
    }
    return answers;
  }

  static Block with_sum(const Answers& answers, BlockSum wanted) {
    for (auto [answer, end] = answers.equal_range(wanted.offset); answer != end; ++answer) {
      if (sum_of_block(wanted.offset, bytes_of(answer->second)) == wanted.sum) return answer->second;
    }
    return std::nullopt;
  }

  Block our_block(std::uint64_t offset) const {
    const Result<std::string> block = read_block(layer_, offset);
    return block ? Block{*block} : std::nullopt;
  }

  // Each replica of a lazy clone fetches for itself, so the peers may never have had the block.
  Block from_source(FillingLayer& base, std::uint64_t offset) const {
    const Range range = Range::at(offset, kBlockBytes).clipped_to({0, layer_.size});
    std::string block(kBlockBytes, '\0');
    const Result<void> read =
        base.read_source({&range, 1}, mutable_bytes_of(block).first(range.length()), stop_);
    return read ? Block{block} : std::nullopt;
  }

  // Halfway through a merge, a removed layer may hold its child's blocks on one replica and its own on
  // another. There the peer's block must agree with our data.
  Block of_same_layer(const Answers& answers, std::uint64_t offset) const {
    const auto [first, end] = answers.equal_range(offset);
    Block ours = first == end ? std::nullopt : our_block(offset);
    if (std::any_of(first, end, [&ours](const auto& answer) { return answer.second == ours; })) return ours;
    return first == end || info_.removed() ? std::nullopt : Block{first->second};
  }

  // The sum may be what is damaged, in a layer that the peers have merged into another. Zeros prove nothing,
  // since a lost write leaves those.
  Result<void> keep_those_that_a_peer_confirms() {
    const auto actual = [this](std::uint64_t offset) {
      const Block ours = our_block(offset);
      return BlockSum{offset, ours ? sum_of_block(offset, bytes_of(*ours)) : kZeroBlockSum};
    };
    std::vector<BlockSum> blocks;
    for (const BlockSum& stored : damaged_) {
      if (const BlockSum block = actual(stored.offset); block.sum != kZeroBlockSum) blocks.push_back(block);
    }
    const Answers answers = ask_peers(blocks);
    return repair_each([&](BlockSum stored) { return with_sum(answers, actual(stored.offset)); });
  }

  Result<void> repair_each(const std::function<Block(BlockSum stored)>& good_copy) {
    std::vector<BlockSum> left;
    for (const BlockSum& stored : damaged_) {
      const Block block = good_copy(stored);
      block ? TRY(rewrite(stored.offset, *block)) : left.push_back(stored);
    }
    damaged_ = std::move(left);
    return {};
  }

  Result<void> rewrite(std::uint64_t offset, const std::string& block) const {
    TRY(writable_.write(offset, bytes_of(block).first(std::min(kBlockBytes, layer_.size - offset))));
    return layer_.sums->store(std::array{BlockSum{offset, sum_of_block(offset, bytes_of(block))}});
  }

  const Layer& layer_;
  const v1::LayerInfo& info_;
  File& writable_;
  std::vector<BlockSum>& damaged_;
  const v1::ScrubRequest& request_;
  const std::stop_token stop_;
  bool have_all_answered_ = true;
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
                               const std::function<bool(std::uint64_t offset)>& is_hidden,
                               const v1::ScrubRequest& request, v1::ScrubReport& report,
                               const std::stop_token& stop) {
  const Layer& layer = *sealed.layer;
  std::vector<BlockSum> left{damaged.begin(), damaged.end()};
  const auto repair_all = [&]() -> Result<void> {
    const std::shared_ptr<File> file =
        sealed.is_backing() ? TRY(replica.reader.open_backing_for_repair()) : layer.file;
    const std::shared_ptr<FillingLayer> base = replica.base.get();
    const bool is_base = !sealed.is_backing() && sealed.info.file_name() == replica.catalog().base_layer();
    TRY(LayerRepair(sealed, *file, left, request, stop).run(is_base ? base.get() : nullptr));
    TRY(file->sync());
    return layer.sums->sync();
  };
  const Result<void> outcome = repair_all();
  const std::size_t repaired = outcome ? damaged.size() - left.size() : 0;
  const auto describe = [&layer](BlockSum block) {
    return printable(damaged_block(layer.file->path(), block.offset).message());
  };
  log_warning("{} damaged blocks in {}, of which {} are repaired", damaged.size(), layer.file->path(),
              repaired);
  // The peers may have freed these, as the next purge does here.
  std::erase_if(left, [&is_hidden](BlockSum block) { return is_hidden(block.offset); });
  const std::size_t unrepaired = outcome ? left.size() : damaged.size();
  report.set_damaged_blocks(report.damaged_blocks() + repaired + unrepaired);
  report.set_repaired_blocks(report.repaired_blocks() + repaired);
  if (repaired > 0 && report.first_repair().empty()) report.set_first_repair(describe(damaged.front()));
  if (unrepaired == 0 || !report.error().empty()) return {};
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
