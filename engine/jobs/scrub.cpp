#include "engine/jobs/scrub.h"

#include "engine/jobs/messages.h"
#include "engine/layer/layer_scan.h"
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
  LayerRepair(const Layer& layer, v1::LayerInfo info, const v1::ScrubRequest& request,
              v1::ScrubReport& report, std::stop_token stop)
      : layer_{layer}, info_{std::move(info)}, request_{request}, report_{report}, stop_{std::move(stop)} {}

  Result<void> mend(std::span<const BlockSum> blocks) {
    std::vector<BlockSum> damaged{blocks.begin(), blocks.end()};
    for (const v1::Peer& peer : request_.peers()) {
      if (!damaged.empty()) log_if_failed(mend_from(peer, damaged));
    }
    TRY(layer_.file->sync());
    TRY(layer_.sums->sync());
    report_.set_damaged_blocks(report_.damaged_blocks() + blocks.size());
    report_.set_repaired_blocks(report_.repaired_blocks() + blocks.size() - damaged.size());
    log_warning("{} damaged blocks in {}, of which {} are repaired", blocks.size(), info_.file_name(),
                blocks.size() - damaged.size());
    if (!damaged.empty() && report_.error().empty()) {
      const Error error = damaged_block(layer_.file->path(), damaged.front().offset);
      report_.set_error(printable(error.message()) + ", and no other replica has it whole");
    }
    return {};
  }

 private:
  Result<void> mend_from(const v1::Peer& peer, std::vector<BlockSum>& damaged) const {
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
      if (theirs == answer.blocks().end() || !TRY(mend_block(block, theirs->second))) left.push_back(block);
    }
    damaged = std::move(left);
    return {};
  }

  // Either the data or its sum is what is damaged, and the peer's block must agree with the other.
  Result<bool> mend_block(BlockSum stored, const std::string& theirs) const {
    if (theirs.size() != kBlockBytes) return false;
    const BlockSum actual{stored.offset, sum_of_block(stored.offset, bytes_of(theirs))};
    if (actual.sum != stored.sum && stored.sum != kUnknownSum) {
      const auto ours = read_block(layer_, stored.offset);
      if (!ours || *ours != theirs) return false;
    }
    TRY(layer_.file->write(stored.offset,
                           bytes_of(theirs).first(std::min(kBlockBytes, layer_.size - stored.offset))));
    TRY(layer_.sums->store({&actual, 1}));
    return true;
  }

  const Layer& layer_;
  const v1::LayerInfo info_;
  const v1::ScrubRequest& request_;
  v1::ScrubReport& report_;
  const std::stop_token stop_;
};

Result<v1::ScrubReport> scrub_layers(Replica& replica, const v1::ScrubRequest& request,
                                     const std::stop_token& stop) {
  // All are pinned first, so that no merge carries blocks into a layer that has been checked.
  std::vector<std::pair<v1::LayerInfo, std::shared_ptr<const Layer>>> layers;
  for (const auto& [name, entry] : replica.catalog().layers) {
    const auto opened = replica.reader.open_layer(name, OpenMode::kWrite);
    if (!opened && opened.error().code() == ErrorCode::kNotFound) continue;  // The head, or purged meanwhile.
    layers.emplace_back(to_message(name, entry), TRY(opened));
  }
  v1::ScrubReport report;
  for (const auto& [info, layer] : layers) {
    LayerRepair repair{*layer, info, request, report, stop};
    TRY(find_damage(*layer, std::bind_front(&LayerRepair::mend, &repair), stop));
    report.set_checked_bytes(report.checked_bytes() + data_bytes_in(layer->map));
    if (const auto digests =
            digest_ranges(*layer, std::array{Range{0, layer->size}.blocks_touched()}, stop)) {
      (*report.mutable_layer_digests())[info.name()] = digests->front().value;
    }
  }
  return report;
}

}  // namespace

Result<v1::ScrubReport> Scrubber::run(const v1::ScrubRequest& request, const std::stop_token& stop) {
  v1::ScrubReport report;
  TRY(jobs_.run(stop, [&](Job& /*job*/, const std::stop_token& until) -> Result<void> {
    replica_.set_damage_seen(false);
    report = TRY(scrub_layers(replica_, request, until));
    return {};
  }));
  return report;
}

// Replicas purge at their own pace, so a block may lie in another layer here. Its sum then tells it.
Result<v1::BlocksGetResponse> find_blocks(Replica& replica, const v1::BlocksGetRequest& request) {
  if (request.offsets_size() != request.sums_size() || request.offsets_size() > kMaxBlocksAsked) {
    return fail(ErrorCode::kInvalid, "each block needs a sum, and the limit is {} blocks", kMaxBlocksAsked);
  }
  const Catalog catalog = replica.catalog();
  TRY(catalog.check_complete());
  const auto same =
      counterpart_in(catalog.layers, request.layer().file_name(), from_message(request.layer()).record);
  std::vector<std::string> order;
  for (const auto& [name, entry] : catalog.layers)
    order.insert(name == same ? order.begin() : order.end(), name);

  v1::BlocksGetResponse response;
  std::set<std::uint64_t> matched;
  for (const std::string& name : order) {
    if (std::cmp_equal(matched.size(), request.offsets_size())) break;
    const auto layer = replica.reader.open_layer(name);
    for (int index = 0; layer && index < request.offsets_size(); ++index) {
      const std::uint64_t offset = round_down(request.offsets(index), kBlockBytes);
      const auto block = matched.contains(offset) ? std::nullopt : sound_block(**layer, offset);
      if (!block) continue;
      if (sum_of_block(offset, bytes_of(*block)) == request.sums(index)) matched.insert(offset);
      if (matched.contains(offset) || name == same) (*response.mutable_blocks())[offset] = *block;
    }
  }
  return response;
}

}  // namespace drover
