#include "engine/reader/snapshot_reader.h"

#include "engine/layer/block_map.h"
#include "engine/nbd/export_variants.h"
#include "engine/nbd/retrying_device.h"
#include "sparse/base/backoff.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::size_t kMaxReadWorkers = 16;
constexpr std::uint32_t kMaxLayoutIntervals = 4096;
constexpr BackoffPolicy kStartBackoff{std::chrono::milliseconds{50}, std::chrono::milliseconds{250}, 1.25};

}  // namespace

class SnapshotReader::Device final : public BlockDevice {
 public:
  explicit Device(SnapshotReader& reader) : reader_{reader} {}

  std::uint64_t size() const override { return reader_.size_; }
  ExportTraits traits() const override { return {.claimed_size = size(), .is_read_only = true}; }

  void submit(const BlockRequest& request, Completion done) override {
    if (request.changes_content())
      return done(IoOutcome::rejected({ErrorCode::kUnsupported, "a shallow volume is read-only"}));
    if (request.operation == BlockOperation::kFlush || request.operation == BlockOperation::kPing)
      return done(IoOutcome::applied());
    // While no replica answers, one request at a time finds out whether one is back.
    MutexLock lock{reader_.mutex_};
    const Error last_error{ErrorCode::kUnavailable, reader_.dependencies_.trouble()};
    const bool must_wait = !last_error.message().empty() && std::exchange(reader_.is_probing_, true);
    lock.unlock();
    if (must_wait) return done(IoOutcome::needs_source(last_error));
    reader_.workers_.post([&reader = reader_, request, done = std::move(done)] {
      done(reader.note_outcome(reader.perform(request)));
    });
  }

 private:
  SnapshotReader& reader_;
};

SnapshotReader::SnapshotReader(ReaderOptions options, const v1::LayerInfo& snapshot, const HostPort& address)
    : options_{std::move(options)},
      size_{snapshot.size()},
      snapshot_{snapshot.id(), address},
      workers_{kMaxReadWorkers} {}

Result<std::unique_ptr<SnapshotReader>> SnapshotReader::start(const ReaderOptions& options,
                                                              const HostPort& address,
                                                              const std::stop_token& stop) {
  if (options.replicas.empty()) return fail(ErrorCode::kInvalid, "a replica is required");
  const v1::LayerInfo snapshot = TRY(retry_while_unavailable(kStartBackoff, options.source_wait, stop, [&] {
    return RemoteSnapshot::find(options.replicas, options.snapshot, options.snapshot_id, stop);
  }));
  auto reader = std::make_unique<SnapshotReader>(options, snapshot, address);
  v1::FlattenOrder order;
  for (const HostPort& replica : options.replicas) order.add_sources(replica_url(replica));
  TRY(reader->set_sources(order));
  return reader;
}

Result<std::unique_ptr<BlockDevice>> SnapshotReader::open_device(const std::string& export_name) {
  return as_variant(with_source_retries(std::make_unique<Device>(*this), options_.source_wait),
                    TRY(variant_in(export_name, options_.volume)));
}

Result<void> SnapshotReader::perform(const BlockRequest& request) {
  if (request.operation == BlockOperation::kLayout) return read_layout(request);
  return snapshot_.read(std::array{request.range}, request.data, closing_.get_token());
}

Result<void> SnapshotReader::read_layout(const BlockRequest& request) {
  const auto add = [&request](Range range, std::uint8_t state) {
    const bool is_data = static_cast<BlockState>(state) == BlockState::kData;
    append_interval(*request.layout, {range, is_data ? IntervalKind::kData : IntervalKind::kHole});
  };
  return snapshot_.map(request.range, kMaxLayoutIntervals, add, closing_.get_token());
}

IoOutcome SnapshotReader::note_outcome(const Result<void>& outcome) {
  const MutexLock lock{mutex_};
  is_probing_ = false;
  const std::string last_error = outcome ? "" : printable(outcome.error().message());
  if (std::exchange(*dependencies_.mutable_trouble(), last_error) != last_error) changes.notify();
  return IoOutcome::of(outcome, IoOutcome::Kind::kNeedsSource);
}

v1::VolumeReport SnapshotReader::report() {
  v1::VolumeReport report;
  report.mutable_info()->set_name(options_.volume);
  report.mutable_info()->set_size(size_);
  const MutexLock lock{mutex_};
  *report.mutable_dependencies() = dependencies_;
  // Without a client, nothing else would show that a replica is back.
  if (!dependencies_.trouble().empty() && !std::exchange(is_probing_, true))
    workers_.post([this] { std::ignore = note_outcome(snapshot_.read({}, {}, closing_.get_token())); });
  return report;
}

Result<void> SnapshotReader::set_sources(const v1::FlattenOrder& order) {
  const MutexLock lock{mutex_};
  if (order.sources().empty())
    return fail(ErrorCode::kRefused, "a shallow volume cannot be flattened; clone it");
  TRY(snapshot_.set_sources({order.sources().begin(), order.sources().end()}));
  *dependencies_.mutable_order() = order;
  changes.notify();
  return {};
}

Result<void> SnapshotReader::export_volume(const v1::ExportSpec& spec, const std::stop_token& stop) {
  if (spec.snapshot_name() != options_.snapshot)
    return fail(ErrorCode::kNotFound, "it reads the snapshot {}, not {}", quote(options_.snapshot),
                quote(spec.snapshot_name()));
  v1::VolumeExportRequest order;
  order.set_snapshot_id(snapshot_.id());
  *order.mutable_spec() = spec;
  return snapshot_.with_any([&order](const ReplicaClient& source) { return source.export_volume(order); },
                            stop);
}

}  // namespace drover
