#include "engine/jobs/scrub.h"

#include <algorithm>
#include <map>

#include "engine/jobs/layer_repair.h"
#include "engine/layer/layer_scan.h"
#include "engine/replica/live_repair.h"
#include "engine/replica/metadata_check.h"
#include "engine/rpc/bounds.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

constexpr std::uint64_t kPlanCellBytes = 64 * kMiB;
constexpr std::uint64_t kMostScrubRanges = 256;
// Each range costs a reading of the maps, which must stay small beside the reading of its data.
constexpr std::uint64_t kRangeBytesPerExtent = kKiB;

bool head_has_block(IoPath& io, std::uint64_t offset) {
  BlockState state = BlockState::kAbsent;
  std::ignore = io.with_chain([&](LiveChain& chain) {
    state = chain.head_layer().extents(Range::at(offset, kBlockBytes)).front().state;
    return Result<void>{};
  });
  return state != BlockState::kAbsent;
}

// Whether the layer is removed, and neither a snapshot nor the head shows its block any more.
bool is_hidden_block(Replica& replica, const Catalog& catalog, std::span<const SealedLayer> layers,
                     const std::string& layer, std::uint64_t offset) {
  if (!catalog.layers.contains(layer) || !catalog.layers.at(layer).record.removed) return false;
  return std::ranges::all_of(catalog.children_of(layer), [&](const std::string& child) {
    if (child == catalog.volume.head) return head_has_block(replica.io, offset);
    const auto opened =
        std::ranges::find(layers, child, [](const SealedLayer& each) { return each.info.file_name(); });
    return (opened != layers.end() &&
            first_piece(opened->layer->map, Range::at(offset, kBlockBytes)).second) ||
           is_hidden_block(replica, catalog, layers, child, offset);
  });
}

Result<v1::ScrubReport> scrub_range(Replica& replica, const v1::ScrubRequest& request,
                                    const std::stop_token& stop) {
  const Range range = Range{request.begin(), request.end() == 0 ? kMaxContentBytes : request.end()};
  if (range.end > kMaxContentBytes || range != range.blocks_touched())
    return fail(ErrorCode::kInvalid, "a scrub takes whole blocks");
  v1::ScrubReport report;
  // The head first, or a snapshot could carry its blocks into a layer that has been passed.
  const HeadCheck head = TRY(check_head(replica.io, range, stop));
  report.set_checked_bytes(head.checked_bytes);
  for (const Range damaged : head.damaged)
    append_bounds(*report.mutable_damaged_head_bounds(), damaged.blocks_touched());
  const std::vector<SealedLayer> layers = TRY(open_sealed_layers(replica, OpenMode::kWrite));
  for (const SealedLayer& sealed : layers) {
    const Layer& layer = *sealed.layer;
    const auto repair = [&](std::span<const BlockSum> damaged) {
      const auto is_hidden = [&, catalog = replica.catalog()](std::uint64_t offset) {
        return is_hidden_block(replica, catalog, layers, sealed.info.file_name(), offset);
      };
      return repair_from_peers(replica, sealed, damaged, is_hidden, request, report, stop);
    };
    TRY(find_damage(layer, range, repair, stop));
    report.set_checked_bytes(report.checked_bytes() + data_bytes_in(layer.map, range));
    if (request.end() != 0 || sealed.is_backing() ||
        sealed.info.file_name() == replica.catalog().base_layer())
      continue;
    if (const auto digests = digest_ranges(layer, std::array{Range{0, layer.size}.blocks_touched()}, stop))
      (*report.mutable_layer_digests())[sealed.info.name()] = digests->front().value;
  }
  if (request.end() != 0) return report;
  for (const std::string& record : TRY(refresh_metadata(replica.layers))) {
    report.set_damaged_blocks(report.damaged_blocks() + 1);
    report.set_repaired_blocks(report.repaired_blocks() + 1);
    if (report.first_repair().empty()) report.set_first_repair(record + " was damaged");
  }
  return report;
}

}  // namespace

Result<v1::ScrubPlan> Scrubber::plan() {
  std::map<std::uint64_t, std::uint64_t> data_by_cell;
  std::uint64_t total = 0;
  std::uint64_t extents = 0;
  const auto add = [&](const BlockMap& map) {
    extents += map.size();
    map.for_each([&](Range range, BlockState state) {
      if (state != BlockState::kData) return;
      total += range.length();
      for (const Range part : cut_at_multiples({&range, 1}, kPlanCellBytes))
        data_by_cell[part.begin / kPlanCellBytes] += part.length();
    });
  };
  for (const SealedLayer& sealed : TRY(open_sealed_layers(replica_, OpenMode::kRead))) add(sealed.layer->map);
  TRY(replica_.io.with_chain([&add](LiveChain& chain) {
    add(chain.head_layer().copy().map);
    return Result<void>{};
  }));

  const std::uint64_t step =
      std::max({kPlanCellBytes, total / kMostScrubRanges, extents * kRangeBytesPerExtent});
  v1::ScrubPlan plan;
  std::uint64_t done = 0;
  std::uint64_t planned = 0;
  for (const auto& [cell, bytes] : data_by_cell) {
    done += bytes;
    if (done - planned < step || done == total) continue;
    plan.add_ends((cell + 1) * kPlanCellBytes);
    plan.add_data_bytes(planned = done);
  }
  plan.add_ends(0);
  plan.add_data_bytes(total);
  return plan;
}

Result<v1::ScrubReport> Scrubber::run(const v1::ScrubRequest& request, const std::stop_token& stop) {
  v1::ScrubReport report;
  TRY(jobs_.run(stop, [&](Job& /*job*/, const std::stop_token& until) -> Result<void> {
    if (request.begin() == 0) replica_.set_damage_seen(false);
    report = TRY(scrub_range(replica_, request, until));
    return {};
  }));
  return report;
}

}  // namespace drover
