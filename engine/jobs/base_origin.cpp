#include "engine/jobs/base_origin.h"

#include "engine/jobs/messages.h"
#include "engine/jobs/pull.h"
#include "engine/layer/fill_sink.h"
#include "engine/layer/layer_patch.h"
#include "engine/rpc/remote_snapshot.h"

namespace drover {
namespace {

class SnapshotOrigin final : public BaseOrigin {
 public:
  SnapshotOrigin(const BaseRecord& base, const HostPort& address)
      : name_{base.snapshot}, address_{address}, snapshot_{base.snapshot_id, address} {}

  Result<void> follow(const FlattenOrder& order) override { return snapshot_.set_sources(order.sources); }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, const std::stop_token& stop) override {
    return snapshot_.read(ranges, into, stop);
  }

  Result<void> fill(const std::shared_ptr<FillingLayer>& base, const FlattenOrder& order,
                    const ProgressHandler& on_progress, const TrafficHandler& on_traffic,
                    const std::stop_token& stop) override {
    const auto pull_from = [&](const ReplicaClient& source) -> Result<void> {
      v1::VolumeExportRequest request;
      request.set_snapshot_id(snapshot_.id());
      request.mutable_spec()->set_snapshot_name(name_);
      request.mutable_spec()->set_rate(order.rate);
      put_ranges(base->spans(false, kMaxPatchRanges), *request.mutable_only());
      const Exporter run_export = exporter_of(source, &ReplicaClient::export_volume, request);
      return pull(TRY(listen_for_transfer(address_)), *make_fill_sink(base), run_export,
                  {.own_host = order.own_host, .on_progress = on_progress, .on_traffic = on_traffic}, stop);
    };
    return snapshot_.with_any(pull_from, stop);
  }

 private:
  const std::string name_;
  const HostPort address_;
  RemoteSnapshot snapshot_;
};

}  // namespace

std::shared_ptr<BaseOrigin> make_snapshot_origin(const BaseRecord& base, const HostPort& address) {
  return std::make_shared<SnapshotOrigin>(base, address);
}

Result<BlockMap> fetch_map(const ReplicaClient& source, v1::SnapshotMapRequest request, std::uint64_t size) {
  BlockMap map;
  bool is_aligned = true;
  request.set_end(size);
  while (request.begin() < size) {
    TRY(read_map_page(TRY(source.map_snapshot(request)), {request.begin(), size},
                      [&](Range range, std::uint8_t state) {
                        is_aligned &= range.begin % kBlockBytes == 0;
                        apply_extent(map, {range.blocks_touched(), static_cast<BlockState>(state)});
                        request.set_begin(range.end);
                      }));
  }
  if (is_aligned) return map;
  return fail(ErrorCode::kCorrupt, "the source's map is not made of whole blocks");
}

}  // namespace drover
