#include "engine/agent/rebuild_target.h"

#include "engine/agent/base_origin.h"
#include "engine/agent/instant_clone.h"
#include "engine/agent/messages.h"
#include "engine/agent/pull.h"
#include "engine/device/names.h"
#include "engine/layer/layer_patch.h"
#include "engine/rpc/job_status.h"
#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"
#include "sparse/base/task.h"
#include "sparse/base/text.h"
#include "sparse/protocol/sync_content.h"

namespace drover {
namespace {

struct SourceTree {
  Tree snapshots;
  std::string anchor;
};

// Leaves out what lies above the anchor, which the target has taken for itself.
Result<SourceTree> tree_to_copy(const v1::ReplicaInfo& source, const v1::RebuildPullRequest& request) {
  SourceTree tree;
  std::string above;
  for (const v1::LayerInfo& layer : source.layers()) {
    if (!is_layer_name(layer.file_name()) || !check_volume_size(round_up(layer.size(), kSectorBytes))) {
      return fail(ErrorCode::kCorrupt, "the source lists a layer that cannot be: {}",
                  quote(layer.file_name()));
    }
    tree.snapshots[layer.file_name()] = from_message(layer);
    if (layer.name() == kHeadName) above = layer.file_name();
  }
  if (request.has_anchor()) {
    const auto anchor =
        counterpart_in(tree.snapshots, request.anchor().file_name(), from_message(request.anchor()).record);
    tree.anchor = anchor.value_or(request.anchor().file_name());
  }
  while (above != tree.anchor) {
    const auto layer = tree.snapshots.extract(above);
    if (!layer) return fail(ErrorCode::kRefused, "the source lacks the snapshot that the rebuild began at");
    above = layer.mapped().record.parent;
  }
  return tree;
}

// The source's layer that is still arriving, or nothing.
std::string base_in(const Tree& tree, const v1::ReplicaInfo& source) {
  if (source.base().layer_id().empty()) return "";
  return counterpart_in(tree, "", {.id = source.base().layer_id()}).value_or("");
}

// Only its map travels. Its data comes from where the source's does.
Result<void> copy_base(Replica& replica, const ReplicaClient& source, const v1::BaseInfo& info,
                       std::uint64_t size) {
  v1::SnapshotMapRequest question;
  question.set_snapshot_id(info.layer_id());
  question.set_of_base(true);
  return replica.rebuild_base({from_message(info), size, TRY(fetch_map(source, question, size))});
}

// A linked clone's layers need not travel to a node that has them.
Result<void> borrow_from(const std::string& neighbour, Replica& replica, const Tree& tree,
                         const std::stop_token& stop) {
  if (neighbour.empty()) return {};
  v1::LayersLinkRequest wanted;
  for (const auto& [name, entry] : tree) {
    const auto ours = replica.open_layer(name);
    if (entry.record.level > 0 && !entry.record.id.empty() && ours && (*ours)->map.empty())
      wanted.add_layer_ids(entry.record.id);
  }
  if (wanted.layer_ids().empty()) return {};
  return replica.borrow_layers(
      linker_for(ReplicaClient{TRY(parse_host_port(neighbour))}.until(stop), wanted));
}

class LayerSync {
 public:
  LayerSync(Replica& replica, const ReplicaClient& source, const v1::RebuildPullRequest& request,
            HostPort address, std::string layer, TrafficHandler on_traffic, std::stop_token stop)
      : replica_{replica},
        source_{source},
        request_{request},
        address_{std::move(address)},
        layer_{std::move(layer)},
        on_traffic_{std::move(on_traffic)},
        stop_{std::move(stop)} {}

  Result<void> run(const LayerEntry& entry, bool suspect, const ProgressHandler& on_progress) {
    const Range whole = Range{0, entry.size}.blocks_touched();
    // With nothing here to keep, the source need not read its layer twice.
    const bool is_empty = TRY(replica_.open_layer(layer_))->map.empty();
    if (!is_empty) {
      Result<bool> equal = suspect ? false : is_equal(whole);
      if (suspect || (!equal && equal.error().code() == ErrorCode::kIo)) {
        TRY(drop_damaged_blocks());
        equal = is_equal(whole);
      }
      if (TRY(equal)) return {};
    }
    TRY(replica_.unshare_layer(layer_));
    if (is_empty) {
      TRY(fetch_ranges({whole}, TRY(helpers_with(entry, whole)), on_progress));
      // If not, a helper's layer was not the same after all.
      if (TRY(is_equal(whole))) return {};
    }
    // Patches touch only ranges that have been compared for good, so this view of the rest holds.
    const auto ours = TRY(replica_.open_layer(layer_));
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
    TRY(find_damage(*TRY(replica_.open_layer(layer_)), note, stop_));
    if (damaged.empty()) return {};
    TRY(replica_.unshare_layer(layer_));
    return TRY(replica_.patch_layer(layer_, damaged))->commit();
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
    const auto ours = TRY(replica_.open_layer(layer_));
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
    const auto sink = TRY(replica_.patch_layer(layer_, ranges));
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

Result<void> RebuildTarget::pull(const v1::RebuildPullRequest& request, bool suspect,
                                 const std::stop_token& stop) {
  const LogScope scope{{.job = "rebuild"}};
  const MutexLock one_at_a_time{running_};
  const HostPort from = TRY(parse_host_port(request.source().address()));
  TRY(check_reachable_from(from, request.to_host()));
  const ReplicaClient source{from};
  const v1::ReplicaInfo info = TRY(source.until(stop).get());
  if (info.replica_id() != request.source().replica_id()) {
    return fail(ErrorCode::kUnavailable, "another replica has taken the source's address {}", from.text());
  }
  SourceTree tree = TRY(tree_to_copy(info, request));
  const std::string base = base_in(tree.snapshots, info);
  TRY(replica_.take_tree(tree.snapshots, tree.anchor, stop, suspect ? "" : base));
  if (const FlattenOrder order = from_message(info.flatten(), request.to_host());
      order.fill || order.level > 0 || !base.empty())
    TRY(replica_.amend([&order](VolumeRecord& volume) { volume.flatten = order; }));
  if (!base.empty() && !replica_.base()) {
    // If all of it has arrived there meanwhile, it is copied as any layer is.
    const Result<void> copied =
        copy_base(replica_, source.until(stop), info.base(), tree.snapshots.at(base).size);
    if (!copied && copied.error().code() != ErrorCode::kNotFound) return copied.error();
  }
  if (replica_.base()) tree.snapshots.erase(base);
  log_if_failed(borrow_from(request.neighbour(), replica_, tree.snapshots, stop));

  ReplicaCounters::Run counted{counters_, "rebuild"};
  Progress layers;
  for (const auto& [name, entry] : tree.snapshots) layers.total += entry.allocated_bytes;
  const auto report = [this, &layers](std::uint64_t more) {
    const MutexLock lock{mutex_};
    progress_ = {std::max(progress_.done, layers.done + more), layers.total};
  };
  // Damage in one layer need not keep the others from arriving; another source may have that one whole.
  Result<void> outcome;
  for (const auto& [name, entry] : tree.snapshots) {
    report(0);
    const auto on_progress = [&report, most = entry.allocated_bytes](Progress sent) {
      report(std::min(sent.done, most));
    };
    auto synced = LayerSync{replica_, source, request, address_, name, counted.handler(), stop}
                      .run(entry, suspect, on_progress)
                      .while_doing("copy " + name);
    if (!synced && synced.error().code() != ErrorCode::kCorrupt) return synced;
    synced ? void(layers.done += entry.allocated_bytes) : void(outcome = synced);
  }
  report(0);
  if (outcome) counted.complete(layers.total);
  return outcome;
}

v1::JobStatus RebuildTarget::status() {
  const MutexLock lock{mutex_};
  return describe_job({.progress = progress_});
}

void RebuildTarget::forget_progress() {
  const MutexLock lock{mutex_};
  progress_ = {};
}

}  // namespace drover
