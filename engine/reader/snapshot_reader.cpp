#include "engine/reader/snapshot_reader.h"

#include "engine/layer/block_map.h"
#include "engine/nbd/export_variants.h"
#include "engine/nbd/retrying_device.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::size_t kThreads = 16;
constexpr std::uint32_t kMaxLayoutIntervals = 4096;
constexpr Duration kStartRetryPause = std::chrono::milliseconds{50};
constexpr Duration kAnswerDeadline = std::chrono::seconds{5};

Result<v1::LayerInfo> find_on(const HostPort& replica, const ReaderOptions& options,
                              const std::stop_token& stop) {
  const v1::ReplicaInfo info = TRY(ReplicaClient{replica}.until(stop).get(kAnswerDeadline));
  const auto layer = std::ranges::find(info.layers(), options.snapshot, &v1::LayerInfo::name);
  if (layer == info.layers().end() || layer->removed() ||
      (!options.snapshot_id.empty() && layer->id() != options.snapshot_id))
    return fail(ErrorCode::kNotFound, "snapshot {} not found on {}", quote(options.snapshot),
                replica_url(replica));
  if (!layer->id().empty()) return *layer;
  return fail(ErrorCode::kRefused, "snapshot {} was taken by Longhorn, and has no id; take a new one",
              quote(options.snapshot));
}

Result<v1::LayerInfo> find_snapshot(const ReaderOptions& options, const std::stop_token& stop) {
  for (const Clock::time_point deadline = monotonic_now() + options.source_wait;;) {
    Result<v1::LayerInfo> found = fail(ErrorCode::kInvalid, "a replica is required");
    bool may_yet_come = false;
    for (const HostPort& replica : options.replicas) {
      found = find_on(replica, options, stop);
      if (found) return found;
      may_yet_come |= found.error().code() == ErrorCode::kUnavailable;
    }
    if (!may_yet_come || monotonic_now() >= deadline) return found;
    TRY(sleep_until(monotonic_now() + kStartRetryPause, stop));
  }
}

}  // namespace

class SnapshotReader::Device final : public BlockDevice {
 public:
  explicit Device(SnapshotReader& reader) : reader_{reader} {}

  std::uint64_t size() const override { return reader_.size_; }
  ExportTraits traits() const override { return {.claimed_size = size(), .is_read_only = true}; }

  void submit(const BlockRequest& request, Completion done) override {
    if (request.changes_content())
      return done(Error{ErrorCode::kUnsupported, "a shallow volume is read-only"});
    if (request.operation == BlockOperation::kFlush || request.operation == BlockOperation::kPing)
      return done({});
    // While no replica answers, one request at a time finds out whether one is back.
    MutexLock lock{reader_.mutex_};
    const Error trouble{ErrorCode::kNotFound, reader_.ties_.trouble()};
    const bool must_wait = !trouble.message().empty() && std::exchange(reader_.is_probing_, true);
    lock.unlock();
    if (must_wait) return done(trouble);
    reader_.workers_.post([&reader = reader_, request, done = std::move(done)] {
      done(reader.noting_trouble(reader.perform(request)));
    });
  }

 private:
  SnapshotReader& reader_;
};

SnapshotReader::SnapshotReader(ReaderOptions options, const v1::LayerInfo& snapshot, const HostPort& address)
    : options_{std::move(options)},
      size_{snapshot.size()},
      snapshot_{snapshot.id(), address},
      workers_{kThreads} {}

Result<std::unique_ptr<SnapshotReader>> SnapshotReader::start(const ReaderOptions& options,
                                                              const HostPort& address,
                                                              const std::stop_token& stop) {
  auto reader = std::make_unique<SnapshotReader>(options, TRY(find_snapshot(options, stop)), address);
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
  v1::SnapshotMapRequest question;
  question.set_snapshot_id(snapshot_.id());
  question.set_with_backing(true);
  question.set_begin(request.range.begin);
  question.set_end(request.range.end);
  question.set_most_extents(kMaxLayoutIntervals);
  const auto add = [&request](Range range, std::uint8_t state) {
    const bool is_data = static_cast<BlockState>(state) == BlockState::kData;
    append_interval(*request.layout, {range, is_data ? IntervalKind::kData : IntervalKind::kHole});
  };
  return snapshot_.with_any(
      [&](const ReplicaClient& source) -> Result<void> {
        request.layout->clear();
        return read_map_page(TRY(source.map_snapshot(question)), request.range, add);
      },
      closing_.get_token());
}

Result<void> SnapshotReader::noting_trouble(const Result<void>& outcome) {
  const MutexLock lock{mutex_};
  is_probing_ = false;
  ties_.set_trouble(outcome ? "" : printable(outcome.error().message()));
  return outcome ? outcome : Error{ErrorCode::kNotFound, outcome.error().message()};
}

v1::VolumeReport SnapshotReader::report() {
  v1::VolumeReport report;
  report.mutable_info()->set_name(options_.volume);
  report.mutable_info()->set_size(size_);
  const MutexLock lock{mutex_};
  *report.mutable_ties() = ties_;
  // Without a client, nothing else would show that the trouble is over.
  if (!ties_.trouble().empty() && !std::exchange(is_probing_, true))
    workers_.post([this] { std::ignore = noting_trouble(snapshot_.read({}, {}, closing_.get_token())); });
  return report;
}

Result<void> SnapshotReader::set_sources(const v1::FlattenOrder& order) {
  const MutexLock lock{mutex_};
  if (order.sources().empty())
    return fail(ErrorCode::kRefused, "a shallow volume cannot be flattened; clone it");
  TRY(snapshot_.set_sources({order.sources().begin(), order.sources().end()}));
  *ties_.mutable_order() = order;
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
