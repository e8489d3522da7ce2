#include "engine/layer/writable_layer.h"

#include <tuple>

#include "sparse/base/log.h"
#include "sparse/disk/descriptors.h"

namespace drover {
namespace {

// The map's file is rewritten once it is past this and about four times as long as it needs to be.
constexpr std::uint64_t kCompactionSlackBytes = 32 * kKiB;
constexpr std::uint64_t kCompactionBytesPerExtent = 64;

void append_extents(const BlockMap& map, Range range, std::size_t limit, std::vector<Extent>& extents) {
  map.tile(range, [&](Range piece, std::optional<BlockState> state) {
    extents.push_back({piece, state.value_or(BlockState::kAbsent)});
    return extents.size() < limit;
  });
}

std::vector<Extent> extents_in(const BlockMap& map, const RangeMap<bool>& ranges) {
  std::vector<Extent> extents;
  ranges.for_each([&](Range range, bool /*listed*/) { append_extents(map, range, SIZE_MAX, extents); });
  return extents;
}

}  // namespace

Result<std::unique_ptr<WritableLayer>> WritableLayer::open(FileSystem& fs, const std::string& path,
                                                           Layer layer,
                                                           std::shared_ptr<DiskReserve> reserve) {
  auto map_file = TRY(fs.open(map_path_of(path), OpenMode::kWrite));
  if (TRY(map_file->info()).size > layer.map_file_bytes) TRY(map_file->resize(layer.map_file_bytes));
  // A killed process may have left its last record in the page cache only, and we are about to rely on it.
  TRY(map_file->sync());
  return std::make_unique<WritableLayer>(fs, path, std::move(layer), std::move(map_file), std::move(reserve));
}

WritableLayer::WritableLayer(FileSystem& fs, const std::string& path, Layer layer,
                             std::unique_ptr<File> map_file, std::shared_ptr<DiskReserve> reserve)
    : fs_{fs},
      map_path_{map_path_of(path)},
      reserve_{std::move(reserve)},
      file_{std::move(layer.file)},
      sums_{std::move(layer.sums)},
      size_{layer.size},
      map_{std::move(layer.map)},
      map_file_{std::move(map_file)},
      map_file_bytes_{layer.map_file_bytes} {}

Result<DiskReserve::Claim> WritableLayer::claim_space(std::uint64_t bytes) const {
  return reserve_ ? reserve_->claim(bytes) : DiskReserve::Claim{};
}

void WritableLayer::record(Extent extent) {
  const MutexLock lock{map_mutex_};
  bool changes = false;
  map_.tile(extent.range, [&](Range /*piece*/, std::optional<BlockState> state) {
    changes = state.value_or(BlockState::kAbsent) != extent.state;
    return !changes;
  });
  if (!changes) return;
  apply_extent(map_, extent);
  unsaved_.assign(extent.range, true);
  if (logged_changes_) logged_changes_->assign(extent.range, true);
}

std::vector<Extent> WritableLayer::extents(Range range, std::size_t limit) const {
  std::vector<Extent> found;
  const MutexLock lock{map_mutex_};
  append_extents(map_, range, limit, found);
  return found;
}

Layer WritableLayer::copy() const {
  constexpr std::size_t kExtentsPerLock = 1024;
  Layer layer{file_, size_};
  for (Range rest = Range{0, size_}.blocks_touched(); !rest.empty();) {
    for (const Extent& extent : extents(rest, kExtentsPerLock)) {
      if (extent.state != BlockState::kAbsent) layer.map.assign(extent.range, extent.state);
      rest.begin = extent.range.end;
    }
  }
  return layer;
}

Layer WritableLayer::release() && {
  const MutexLock flushing{flush_mutex_};
  const MutexLock lock{map_mutex_};
  return {file_, size_, std::move(map_), map_file_bytes_, sums_};
}

void WritableLayer::start_change_log() {
  const MutexLock lock{map_mutex_};
  logged_changes_.emplace();
}

std::vector<Extent> WritableLayer::end_change_log() {
  const MutexLock lock{map_mutex_};
  return extents_in(map_, std::exchange(logged_changes_, std::nullopt).value_or(RangeMap<bool>{}));
}

bool WritableLayer::is_empty() const {
  const MutexLock lock{map_mutex_};
  return map_.empty();
}

Extent WritableLayer::first_durable_extent(Range range) const {
  const MutexLock lock{map_mutex_};
  std::optional<BlockState> state;
  std::tie(range, state) = first_piece(map_, range);
  for (const RangeMap<bool>* pending : {&unsaved_, &saving_}) {
    const auto [piece, is_pending] = first_piece(*pending, range);
    range = piece;
    if (is_pending) state.reset();
  }
  return {range, state.value_or(BlockState::kAbsent)};
}

RangeMap<bool> WritableLayer::take_flushed(bool keep_track) {
  const MutexLock lock{map_mutex_};
  tracks_flushes_ = keep_track;
  return std::exchange(flushed_, {});
}

bool WritableLayer::is_map_too_long() const {
  return map_file_bytes_ > kCompactionSlackBytes + kCompactionBytesPerExtent * map_.size();
}

bool WritableLayer::is_compaction_due() {
  const MutexLock flushing{flush_mutex_};
  const MutexLock lock{map_mutex_};
  return is_map_too_long();
}

Result<MapEnd> WritableLayer::map_end() {
  const MutexLock flushing{flush_mutex_};
  return read_map_end(*map_file_, map_file_bytes_);
}

Result<void> WritableLayer::confirm_map() {
  const MutexLock flushing{flush_mutex_};
  TRY(check_writable());
  return append_to_map(encode_map_changes({}, size(), map_file_bytes_));
}

// Under the lock, since the kernel reports a failed write-back to only one of two syncs.
Result<void> WritableLayer::sync_data() {
  const MutexLock flushing{flush_mutex_};
  TRY(check_writable());
  return fail_for_good_if(file().sync());
}

Result<void> WritableLayer::flush_with(Compaction compaction) {
  const MutexLock flushing{flush_mutex_};
  TRY(check_writable());
  // Taken before the sync, so that they list only data which the sync covers.
  MutexLock lock{map_mutex_};
  saving_ = std::exchange(unsaved_, {});
  const std::vector<Extent> changes = extents_in(map_, saving_);
  const bool is_due = is_map_too_long();
  lock.unlock();
  const bool compacts = compaction == Compaction::kNow || (compaction == Compaction::kIfDue && is_due);
  const std::string whole_map = compacts ? encode_map_file(copy().map, size_) : "";

  Result<void> saved = save(changes, whole_map);
  lock.lock();
  RangeMap<bool>& afterwards = saved ? flushed_ : unsaved_;
  if (!saved || tracks_flushes_)
    saving_.for_each([&afterwards](Range range, bool /*unsaved*/) { afterwards.assign(range, true); });
  saving_ = {};
  return saved;
}

// `whole_map` is empty unless the map's file is to be compacted.
Result<void> WritableLayer::save(const std::vector<Extent>& changes, const std::string& whole_map) {
  if (write_back_sums_) TRY(write_back_sums_());
  TRY(fail_for_good_if(file().sync()));
  if (sums_) TRY(fail_for_good_if(sums().sync()));
  // Compacting needs room that a full disk may not have, where one more record may still fit.
  if (!whole_map.empty() && replace_map(whole_map)) return {};
  TRY(check_writable());
  if (changes.empty()) return {};
  return append_to_map(encode_map_changes(changes, size(), map_file_bytes_));
}

Result<void> WritableLayer::append_to_map(const std::string& record) {
  if (auto written = map_file_->write(map_file_bytes_, bytes_of(record)); !written) {
    TRY(fail_for_good_if(map_file_->resize(map_file_bytes_)));
    TRY(fail_for_good_if(map_file_->sync()));
    return written;
  }
  TRY(fail_for_good_if(map_file_->sync()));
  map_file_bytes_ += record.size();
  return {};
}

Result<void> WritableLayer::replace_map(const std::string& content) {
  const SpareDescriptors spares;
  const std::string draft = map_path_ + ".tmp";
  TRY(write_synced_file(fs_, draft, content));
  TRY(fail_for_good_if([&]() REQUIRES(flush_mutex_) -> Result<void> {
    TRY(fs_.rename(draft, map_path_));
    map_file_ = TRY(fs_.open(map_path_, OpenMode::kWrite));
    return fs_.sync_directory(parent_directory(map_path_));
  }()));
  map_file_bytes_ = content.size();
  return {};
}

Result<void> WritableLayer::fail_for_good_if(const Result<void>& outcome) {
  if (outcome) return {};
  // Background work may meet the failure, and has nobody to report it to.
  if (!broken_.exchange(true))
    log_warning("{} takes no more writes: {}", file().path(), outcome.error().message());
  return Error{ErrorCode::kIo,
               outcome.error().message()};  // Even for want of space: more room will not mend it.
}

Result<void> WritableLayer::check_writable() const {
  if (!broken_) return {};
  return fail(ErrorCode::kIo, "{} takes no more writes, because a sync has failed; restart the replica",
              file().path());
}

}  // namespace drover
