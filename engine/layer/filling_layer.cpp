#include "engine/layer/filling_layer.h"

#include "sparse/base/aligned_buffer.h"
#include "sparse/base/backoff.h"
#include "sparse/base/task_local.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

// For exports and hashes. A guest's reads wait in the controller.
constexpr Duration kReadTimeout = std::chrono::seconds{10};
constexpr BackoffPolicy kReadBackoff{std::chrono::milliseconds{20}, std::chrono::milliseconds{250}, 1.25};

constexpr TaskLocal<IoQueue> kQueueOfTask;

// Each one, however short its run: the chunks of a backup have zeros where the volume had holes.
void withdraw_zero_blocks(Batch& batch) {
  std::vector<Range> zeros;
  Bytes rest = batch.data;
  for (const Range block : cut_at_multiples(data_ranges(batch.intervals), kBlockBytes)) {
    if (is_all_zero(rest.first(block.length()))) zeros.push_back(block);
    rest = rest.subspan(block.length());
  }
  withdraw_data(batch, zeros, IntervalKind::kZero);
}

}  // namespace

FillingLayer::FillingLayer(Layer layer, std::uint64_t slice_bytes)
    : layer_{std::move(layer)},
      slice_bytes_{slice_bytes},
      total_bytes_{total_length(data_in({0, layer_.size}))},
      fetcher_{std::bind_front(&FillingLayer::fetch, this)} {}

Result<std::shared_ptr<FillingLayer>> FillingLayer::open(FileSystem& fs, Layer layer,
                                                         const std::string& arrived_path,
                                                         std::uint64_t slice_bytes, OpenMode mode,
                                                         std::shared_ptr<DiskReserve> reserve) {
  Layer arrived =
      TRY(open_mapped_layer(fs, layer.file->path(), map_path_of(arrived_path), mode, TornTail::kIsPossible));
  arrived.file = layer.file;
  arrived.sums = layer.sums;
  auto filling = std::make_shared<FillingLayer>(std::move(layer), slice_bytes);
  arrived.map.for_each([&opened = *filling](Range span, BlockState /*state*/) {
    const MutexLock lock{opened.mutex_};
    opened.count_as_arrived(span);
  });
  if (mode == OpenMode::kWrite)
    filling->journal_ = TRY(WritableLayer::open(fs, arrived_path, std::move(arrived), std::move(reserve)));
  return filling;
}

Layer FillingLayer::as_layer() {
  Layer layer = layer_;
  layer.file = shared_from_this();
  return layer;
}

Error FillingLayer::sealed() const {
  return fail(ErrorCode::kIo, "{} cannot be altered while its data is arriving", path());
}

void FillingLayer::connect(BaseReader reader) {
  const MutexLock lock{mutex_};
  reader_ = std::move(reader);
}

std::vector<Range> FillingLayer::data_in(Range range) const {
  std::vector<Range> ranges;
  layer_.map.tile(range.clipped_to({0, layer_.size}),
                  [&ranges](Range piece, std::optional<BlockState> state) {
                    if (state == BlockState::kData) ranges.push_back(piece);
                    return true;
                  });
  return ranges;
}

std::vector<Range> FillingLayer::lacking_in(Range range) const {
  std::vector<Range> lacking;
  arrived_.tile(range, [&](Range piece, std::optional<bool> has_arrived) {
    if (!has_arrived) std::ranges::copy(data_in(piece), std::back_inserter(lacking));
    return true;
  });
  return lacking;
}

void FillingLayer::count_as_arrived(Range span) {
  const std::uint64_t bytes = total_length(lacking_in(span));
  arrived_.assign(span, true);
  // The journal first: whoever sees the layer whole goes on to flush it.
  if (journal_) journal_->record({span, BlockState::kData});
  has_unflushed_ = journal_ != nullptr;
  arrived_bytes_ += bytes;
}

std::vector<Range> FillingLayer::spans(bool arrived, std::size_t limit) {
  std::vector<Range> found;
  const MutexLock lock{mutex_};
  arrived_.tile(Range{0, layer_.size}.blocks_touched(), [&](Range piece, std::optional<bool> has_arrived) {
    if (has_arrived.has_value() == arrived) found.push_back(piece);
    return found.size() < limit;
  });
  return found;
}

// The blocks that turn out to be zeros get their sums too, so that every read of the base is checked.
Result<void> FillingLayer::store_sums(std::span<const Interval> intervals, Bytes data) {
  std::vector<BlockSum> sums = sums_of(data_ranges(intervals), data);
  const auto sent = std::ssize(sums);
  bool keeps_some = false;
  MutexLock lock{mutex_};
  for (const auto& [range, kind] : intervals) {
    if (kind == IntervalKind::kData) continue;
    const std::vector<Range> zeros = kind == IntervalKind::kSame ? std::vector<Range>{} : lacking_in(range);
    keeps_some |= kind == IntervalKind::kSame || total_length(zeros) < total_length(data_in(range));
    for (const Range block : cut_at_multiples(zeros, kBlockBytes))
      sums.push_back({block.begin, kZeroBlockSum});
  }
  lock.unlock();
  if (std::cmp_greater(sums.size(), sent)) std::ranges::sort(sums, {}, &BlockSum::offset);
  return layer_.sums->store(sums, keeps_some ? BlockSums::Gaps::kKeep : BlockSums::Gaps::kMayClear);
}

Layer FillingLayer::arrived_part() {
  Layer part{.file = layer_.file, .size = layer_.size, .sums = layer_.sums};
  for (const Range span : spans(true, SIZE_MAX)) {
    for (const Range range : data_in(span)) part.map.assign(range.blocks_touched(), BlockState::kData);
  }
  return part;
}

Result<void> FillingLayer::store(std::span<const Interval> intervals, Bytes data, IoQueue& queue) {
  if (!journal_) return sealed();
  TRY(journal_->check_writable());
  std::vector<Interval> spans;
  for (const auto& [range, kind] : intervals) {
    if (range != range.blocks_touched().clipped_to({0, layer_.size}))
      return fail(ErrorCode::kInvalid, "the interval {}..{} is not made of whole blocks", range.begin,
                  range.end);
    if (kind != IntervalKind::kSame) append_interval(spans, {range.blocks_touched(), IntervalKind::kData});
  }
  const DiskReserve::Claim claim = TRY(journal_->claim_space(data.size()));
  // Nothing but the right bytes is ever written, so blocks of zeros need no writing, and two writers no lock.
  const std::vector<Range> ranges = data_ranges(intervals);
  TRY(store_sums(intervals, data));
  TRY(queue.write(requests_for(*layer_.file, ranges, data)));
  const MutexLock lock{mutex_};
  for (const Interval& span : spans) count_as_arrived(span.range);
  return {};
}

Result<void> FillingLayer::flush() {
  if (!journal_) return {};
  has_unflushed_ = false;
  Result<void> flushed = journal_->flush();
  if (!flushed) has_unflushed_ = true;
  return flushed;
}

Result<void> FillingLayer::read_source(std::span<const Range> ranges, MutableBytes into,
                                       const std::stop_token& stop) {
  MutexLock lock{mutex_};
  const BaseReader reader = reader_;
  lock.unlock();
  return reader ? reader(ranges, into, stop) : fail(ErrorCode::kUnavailable, "no source is known");
}

Result<void> FillingLayer::fetch(std::uint64_t slice, const std::stop_token& stop) {
  const Range span = Range::at(slice * slice_bytes_, slice_bytes_).clipped_to({0, layer_.size});
  MutexLock lock{mutex_};
  const std::vector<Range> lacking = lacking_in(span);
  lock.unlock();
  if (lacking.empty()) return {};
  const AlignedBuffer buffer{round_up(total_length(lacking), kBlockBytes)};
  Batch batch{.data = buffer.bytes().first(total_length(lacking))};
  TRY(read_source(lacking, batch.data, stop));
  std::uint64_t end = span.begin;
  for (const Range range : lacking) {
    append_interval(batch.intervals, {{std::exchange(end, range.end), range.begin}, IntervalKind::kHole});
    append_interval(batch.intervals, {range, IntervalKind::kData});
  }
  append_interval(batch.intervals, {{end, span.end}, IntervalKind::kHole});
  withdraw_zero_blocks(batch);
  return store(batch.intervals, batch.data, kQueueOfTask.get_or_create());
}

std::vector<std::uint64_t> FillingLayer::slices_lacking(std::span<const Range> ranges) {
  std::vector<std::uint64_t> slices;
  if (is_whole()) return slices;
  const MutexLock lock{mutex_};
  for (const Range range : ranges) {
    for (const Range lacking : lacking_in(range)) {
      for (std::uint64_t slice = lacking.begin / slice_bytes_; slice * slice_bytes_ < lacking.end; ++slice) {
        if (slices.empty() || slices.back() != slice) slices.push_back(slice);
      }
    }
  }
  return slices;
}

IoOutcome FillingLayer::prepare(std::span<const Range> ranges) {
  const IoOutcome fetched = fetcher_.get(slices_lacking(ranges));
  return fetched.is_rejected() ? IoOutcome::applied() : fetched;
}

Result<void> FillingLayer::read(std::uint64_t offset, MutableBytes into) {
  const std::array range{Range::at(offset, into.size())};
  const Clock::time_point deadline = monotonic_now() + kReadTimeout;
  for (Backoff backoff{kReadBackoff};;) {
    const std::vector<std::uint64_t> slices = slices_lacking(range);
    if (slices.empty()) return layer_.file->read(offset, into);
    if (!journal_) {
      return fail(ErrorCode::kRefused,
                  "{} belongs to a lazy clone, and its data at {} has not been fetched; flatten it first",
                  path(), offset);
    }
    const IoOutcome fetched = fetcher_.get(slices);
    if (fetched) continue;
    // A full disk cannot keep it, but the reader can still have it.
    if (fetched.is_rejected()) {
      const Range inside = range[0].clipped_to({0, layer_.size});
      fill_with_zeros(into.subspan(inside.length()));
      const Result<void> passed = read_source({&inside, 1}, into.first(inside.length()), fetcher_.stopped());
      fetcher_.note_outcome(passed);
      if (!passed) ++source_misses_;
      return passed ? passed : Error{ErrorCode::kUnavailable, passed.error().message()};
    }
    if (monotonic_now() < deadline && backoff.wait(fetcher_.stopped())) continue;
    ++source_misses_;
    return fetched;
  }
}

}  // namespace drover
