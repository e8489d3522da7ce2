#include "engine/jobs/layer_sync.h"

#include "engine/device/names.h"
#include "engine/jobs/messages.h"
#include "engine/jobs/pull.h"
#include "engine/layer/layer_patch.h"
#include "engine/rpc/replica_client.h"
#include "sparse/base/task.h"
#include "sparse/protocol/sync_content.h"

namespace drover {
namespace {

class LayerSync {
 public:
  LayerSync(const RebuildTransfer& transfer, std::string layer)
      : replica_{transfer.replica},
        source_{transfer.source},
        request_{transfer.request},
        address_{transfer.own_address},
        layer_{std::move(layer)},
        on_traffic_{transfer.on_traffic},
        stop_{transfer.stop} {}

  Result<void> run(const LayerEntry& entry, bool suspect, const ProgressHandler& on_progress) {
    const Range whole = Range{0, entry.size}.blocks_touched();
    // With nothing here to keep, the source need not read its layer twice.
    const bool is_empty = TRY(replica_.reader.open_layer(layer_))->map.empty();
    if (!is_empty) {
      Result<bool> equal = suspect ? false : is_equal(whole);
      if (suspect || (!equal && equal.error().code() == ErrorCode::kIo)) {
        TRY(drop_damaged_blocks());
        equal = is_equal(whole);
      }
      if (TRY(equal)) return {};
    }
    TRY(replica_.rebuild.unshare_layer(layer_));
    if (is_empty) {
      TRY(fetch_ranges({whole}, TRY(helpers_with(entry, whole)), on_progress));
      // If not, a helper's layer was not the same after all.
      if (TRY(is_equal(whole))) return {};
    }
    // Patches touch only ranges that have been compared for good, so this view of the rest holds.
    const auto ours = TRY(replica_.reader.open_layer(layer_));
    TRY(find_differences(
        whole, [&](std::span<const Range> ranges) { return digest_ranges(*ours, ranges, stop_); },
        std::bind_front(&LayerSync::their_digests, this),
        [&](const std::vector<Range>& ranges) { return fetch_ranges(ranges, {}, on_progress); }));
    if (TRY(is_equal(whole))) return {};
    return fail(ErrorCode::kCorrupt, "it still differs from the source's after the transfer");
  }

 private:
  Result<void> drop_damaged_blocks() {
    std::vector<Range> damaged;
    const auto note = [&damaged](std::span<const BlockSum> blocks) -> Result<void> {
      for (const BlockSum& block : blocks) damaged.push_back(Range::at(block.offset, kBlockBytes));
      return {};
    };
    TRY(find_damage(*TRY(replica_.reader.open_layer(layer_)), {0, kMaxContentBytes}, note, stop_));
    if (damaged.empty()) return {};
    TRY(replica_.rebuild.unshare_layer(layer_));
    return TRY(replica_.rebuild.patch_layer(layer_, damaged))->commit();
  }

  v1::LayerRanges question(std::span<const Range> ranges) const {
    v1::LayerRanges message;
    message.set_replica_id(request_.source().replica_id());
    message.set_file_name(layer_);
    put_ranges(ranges, message);
    return message;
  }

  Result<std::vector<RangeDigest>> their_digests(std::span<const Range> ranges) const {
    const v1::LayerDigestsResponse response = TRY(source_.until(stop_).layer_digests(question(ranges)));
    std::vector<RangeDigest> digests;
    for (const std::uint64_t value : response.digests()) digests.push_back({value});
    return digests;
  }

  Result<bool> is_equal(Range range) const {
    const auto ours = TRY(replica_.reader.open_layer(layer_));
    const Async theirs{[&] { return their_digests({&range, 1}); }};
    const std::vector<RangeDigest> digests = TRY(digest_ranges(*ours, {&range, 1}, stop_));
    return digests == TRY(theirs.get());
  }

  Exporter exporter_for(const ReplicaClient& client, const v1::Peer& peer, std::span<const Range> ranges,
                        v1::ExportSpec::Role role) const {
    v1::LayerExportRequest order;
    *order.mutable_ranges() = question(ranges);
    order.mutable_ranges()->set_replica_id(peer.replica_id());
    order.mutable_spec()->set_rate(request_.rate());
    order.mutable_spec()->set_role(role);
    return exporter_of(client, &ReplicaClient::export_layer, order);
  }

  // Members purge each at their own pace, so a layer of the same name may hold more or less.
  Result<std::vector<Exporter>> helpers_with(const LayerEntry& entry, Range whole) const {
    std::vector<Exporter> helpers;
    if (entry.allocated_bytes < kLeastDividedBytes) return helpers;
    for (const v1::Peer& peer : request_.helpers()) {
      const ReplicaClient client{TRY(parse_host_port(peer.address()))};
      helpers.emplace_back(
          [client, &entry, this, send = exporter_for(client, peer, {&whole, 1}, v1::ExportSpec::HELPS)](
              const HostPort& receiver, const std::string& token,
              const std::stop_token& until) -> Result<void> {
            const v1::ReplicaInfo info = TRY(client.until(until).get());
            const auto theirs = std::ranges::find(info.layers(), layer_, &v1::LayerInfo::file_name);
            if (theirs == info.layers().end()) return {};
            const LayerRecord record = from_message(*theirs).record;
            if (record.id != entry.record.id || record.parent != entry.record.parent) return {};
            return send(receiver, token, until);
          });
    }
    return helpers;
  }

  Result<void> fetch_ranges(const std::vector<Range>& ranges, std::vector<Exporter> helpers,
                            const ProgressHandler& on_progress) const {
    const Exporter leader = exporter_for(source_, request_.source(), ranges,
                                         helpers.empty() ? v1::ExportSpec::ALONE : v1::ExportSpec::LEADS);
    const auto sink = TRY(replica_.rebuild.patch_layer(layer_, ranges));
    return pull(TRY(listen_for_transfer(address_)), *sink, leader,
                {.own_host = request_.to_host(),
                 .on_progress = on_progress,
                 .helpers = std::move(helpers),
                 .on_traffic = on_traffic_},
                stop_);
  }

  Replica& replica_;
  const ReplicaClient& source_;
  const v1::RebuildPullRequest& request_;
  const HostPort address_;
  const std::string layer_;
  const TrafficHandler on_traffic_;
  const std::stop_token stop_;
};

}  // namespace

Result<void> sync_layer(const RebuildTransfer& transfer, const std::string& layer, const LayerEntry& entry,
                        bool suspect, const ProgressHandler& on_progress) {
  return LayerSync{transfer, layer}.run(entry, suspect, on_progress);
}

}  // namespace drover
