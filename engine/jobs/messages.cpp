#include "engine/jobs/messages.h"

#include "engine/layer/layer_patch.h"

namespace drover {

v1::LayerInfo to_message(const std::string& file_name, const LayerEntry& entry) {
  const LayerRecord& record = entry.record;
  v1::LayerInfo layer;
  layer.set_name(snapshot_of_layer(file_name).value_or(kHeadName));
  layer.set_file_name(file_name);
  layer.set_parent(snapshot_of_layer(record.parent).value_or(""));
  layer.set_id(record.id);
  layer.set_created(record.created);
  layer.mutable_labels()->insert(record.labels.begin(), record.labels.end());
  layer.set_removed(record.removed);
  layer.set_user_created(record.user_created);
  layer.set_size(entry.size);
  layer.set_allocated_bytes(entry.allocated_bytes);
  layer.set_source(record.source);
  layer.set_digest(record.digest);
  layer.set_level(static_cast<std::uint32_t>(record.level));
  layer.set_origin_id(record.origin_id.empty() ? record.id : record.origin_id);
  return layer;
}

// Without the digest, which each replica takes for itself.
LayerEntry from_message(const v1::LayerInfo& layer) {
  return {{.parent = layer.parent().empty() ? "" : snapshot_layer_name(layer.parent()),
           .removed = layer.removed(),
           .user_created = layer.user_created(),
           .created = layer.created(),
           .labels = {layer.labels().begin(), layer.labels().end()},
           .id = layer.id(),
           .source = layer.source(),
           .level = layer.level(),
           .origin_id = layer.origin_id() == layer.id() ? "" : layer.origin_id()},
          layer.size(),
          layer.allocated_bytes()};
}

NewSnapshot from_message(const v1::NewSnapshot& snapshot) {
  return {snapshot.name(),    snapshot.id(),
          snapshot.created(), {snapshot.labels().begin(), snapshot.labels().end()},
          snapshot.source(),  snapshot.limit(),
          snapshot.hidden()};
}

v1::BaseInfo to_message(const BaseRecord& base) {
  v1::BaseInfo info;
  info.set_layer_id(base.layer_id);
  info.set_snapshot_name(base.snapshot);
  info.set_snapshot_id(base.snapshot_id);
  info.set_slice_bytes(base.slice_bytes);
  return info;
}

BaseRecord from_message(const v1::BaseInfo& base) {
  return {base.layer_id(), base.snapshot_name(), base.snapshot_id(), base.slice_bytes()};
}

v1::FlattenOrder to_message(const FlattenOrder& order) {
  v1::FlattenOrder message;
  message.mutable_sources()->Add(order.sources.begin(), order.sources.end());
  message.set_fill(order.fill);
  message.set_level(static_cast<std::uint32_t>(order.level));
  message.set_rate(order.rate);
  return message;
}

FlattenOrder from_message(const v1::FlattenOrder& order, const std::string& own_host) {
  return {
      {order.sources().begin(), order.sources().end()}, order.fill(), order.level(), order.rate(), own_host};
}

v1::LayersLinkResponse to_message(const LinkedLayers& linked) {
  v1::LayersLinkResponse response;
  for (const LayerEntry& entry : linked.layers) {
    // The borrower has no use for them, and a chain's could be past a message's limit.
    (*response.add_layers() = to_message("", entry)).clear_labels();
  }
  *response.mutable_base() = to_message(linked.base);
  response.mutable_sources()->Add(linked.sources.begin(), linked.sources.end());
  put_ranges(linked.arrived, *response.mutable_arrived());
  return response;
}

Result<LinkedLayers> from_message(const v1::LayersLinkResponse& response) {
  LinkedLayers linked{.base = from_message(response.base()),
                      .sources = {response.sources().begin(), response.sources().end()}};
  for (const v1::LayerInfo& layer : response.layers()) linked.layers.push_back(from_message(layer));
  linked.arrived = TRY(ranges_in(response.arrived(), linked.layers.empty() ? 0 : linked.layers.front().size));
  return linked;
}

void put_ranges(std::span<const Range> ranges, v1::LayerRanges& message) {
  std::uint64_t end = 0;
  for (const Range range : ranges) {
    message.add_steps((range.begin - std::exchange(end, range.end)) / kBlockBytes);
    message.add_steps(range.length() / kBlockBytes);
  }
}

Result<std::vector<Range>> ranges_in(const v1::LayerRanges& message, std::uint64_t layer_size) {
  if (message.steps_size() % 2 != 0 || std::cmp_greater(message.steps_size(), 2 * kMaxPatchRanges)) {
    return fail(ErrorCode::kInvalid, "the ranges are cut short, or past the limit of {}", kMaxPatchRanges);
  }
  const std::uint64_t blocks = round_up(layer_size, kBlockBytes) / kBlockBytes;
  std::vector<Range> ranges;
  std::uint64_t end = 0;
  for (int index = 0; index < message.steps_size(); index += 2) {
    const std::uint64_t gap = message.steps(index);
    const std::uint64_t length = message.steps(index + 1);
    if (!fits_within(gap, length, blocks - end))
      return fail(ErrorCode::kInvalid, "a range lies outside the layer");
    ranges.push_back(Range::at((end + gap) * kBlockBytes, length * kBlockBytes));
    end += gap + length;
  }
  return ranges;
}

}  // namespace drover
