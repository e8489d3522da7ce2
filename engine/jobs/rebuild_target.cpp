#include "engine/jobs/rebuild_target.h"

#include "engine/device/names.h"
#include "engine/jobs/base_origin.h"
#include "engine/jobs/instant_clone.h"
#include "engine/jobs/layer_sync.h"
#include "engine/jobs/messages.h"
#include "engine/jobs/pull.h"
#include "engine/rpc/job_status.h"
#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"
#include "sparse/base/task.h"
#include "sparse/base/text.h"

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
      return fail(ErrorCode::kCorrupt, "the source reported an invalid layer name or size: {}",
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
  return replica.rebuild.take_base({from_message(info), size, TRY(fetch_map(source, question, size))});
}

// The layers that linked clones and their source share need not travel to a node that has them.
Result<void> borrow_from(const std::string& neighbour, Replica& replica, const Tree& tree,
                         const std::stop_token& stop) {
  if (neighbour.empty()) return {};
  v1::LayersLinkRequest wanted;
  for (const auto& [name, entry] : tree) {
    const auto ours = replica.reader.open_layer(name);
    if (entry.record.id.empty() || !ours || !(*ours)->map.empty()) continue;
    entry.record.level > 0 ? wanted.add_layer_ids(entry.record.id)
                           : wanted.add_own_layer_ids(entry.record.id);
  }
  if (wanted.layer_ids().empty() && wanted.own_layer_ids().empty()) return {};
  return replica.rebuild.borrow_layers(
      linker_for(ReplicaClient{TRY(parse_host_port(neighbour))}.until(stop), wanted));
}

Result<void> empty_layers_with_damaged_maps(Replica& replica) {
  for (const auto& [name, entry] : replica.catalog().layers) {
    const auto opened = replica.reader.open_layer(name);
    if (opened ||
        (opened.error().code() != ErrorCode::kCorrupt && opened.error().code() != ErrorCode::kUnsupported))
      continue;
    log_warning("copying {} anew: {}", name, opened.error().message());
    TRY(replica.rebuild.empty_layer(name));
  }
  return {};
}

}  // namespace

Result<void> RebuildTarget::pull(const v1::RebuildPullRequest& request, const std::stop_token& stop) {
  return jobs_.run(stop, std::bind_front(&RebuildTarget::copy_layers, this, std::cref(request)));
}

Result<void> RebuildTarget::copy_layers(const v1::RebuildPullRequest& request, Job& job,
                                        const std::stop_token& stop) {
  const bool suspect = replica_.has_seen_damage() || replica_.has_failed_a_read;
  const HostPort from = TRY(parse_host_port(request.source().address()));
  TRY(check_reachable_from(from, request.to_host()));
  const ReplicaClient source{from};
  const v1::ReplicaInfo info = TRY(source.until(stop).get());
  if (info.replica_id() != request.source().replica_id()) {
    return fail(ErrorCode::kUnavailable, "another replica has taken the source's address {}", from.text());
  }
  SourceTree tree = TRY(tree_to_copy(info, request));
  const std::string base = base_in(tree.snapshots, info);
  TRY(empty_layers_with_damaged_maps(replica_));
  TRY(replica_.rebuild.take_tree(tree.snapshots, tree.anchor, stop, suspect ? "" : base));
  if (const FlattenOrder order = from_message(info.flatten(), request.to_host());
      order.fill || order.level > 0 || !base.empty())
    TRY(replica_.layers.amend([&order](VolumeRecord& volume) { volume.flatten = order; }));
  if (!base.empty() && !replica_.base.get()) {
    // If all of it has arrived there meanwhile, it is copied as any layer is.
    const Result<void> copied =
        copy_base(replica_, source.until(stop), info.base(), tree.snapshots.at(base).size);
    if (!copied && copied.error().code() != ErrorCode::kNotFound) return copied.error();
  }
  if (replica_.base.get()) tree.snapshots.erase(base);
  log_if_failed(borrow_from(request.neighbour(), replica_, tree.snapshots, stop));

  ReplicaCounters::Transfer counted{counters_, "rebuild"};
  const RebuildTransfer transfer{replica_, source, request, address_, counted.handler(), stop};
  Progress layers;
  for (const auto& [name, entry] : tree.snapshots) layers.total += entry.allocated_bytes;
  const auto report = [&](std::uint64_t more) { job.report({layers.done + more, layers.total}); };
  // Damage in one layer need not keep the others from arriving; another source may have that one whole.
  Result<void> outcome;
  for (const auto& [name, entry] : tree.snapshots) {
    report(0);
    const auto on_progress = [&report, most = entry.allocated_bytes](Progress sent) {
      report(std::min(sent.done, most));
    };
    auto synced = sync_layer(transfer, name, entry, suspect, on_progress).while_doing("copy " + name);
    if (!synced && synced.error().code() != ErrorCode::kCorrupt) return synced;
    synced ? void(layers.done += entry.allocated_bytes) : void(outcome = synced);
  }
  report(0);
  TRY(outcome);
  counted.complete(layers.total);
  log_if_failed(replica_.rebuild.preload_view());
  return {};
}

v1::JobStatus RebuildTarget::status() { return describe_job({.progress = jobs_.progress()}); }

}  // namespace drover
