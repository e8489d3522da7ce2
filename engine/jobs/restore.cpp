#include "engine/jobs/restore.h"

#include "engine/backup/thin_sink.h"
#include "engine/layer/fill_sink.h"
#include "engine/layer/layer_patch.h"
#include "sparse/base/mutex.h"
#include "sparse/transfer/local_copy.h"

namespace drover {
namespace {

constexpr std::string_view kScheme = "bk://";
// Between two tries at a chunk that is missing or corrupt.
constexpr Duration kHopelessPause = std::chrono::seconds{2};

Error as_restore_error(const Error& error) {
  const ErrorCode code = error.code();
  // A clock may be set right, and a token renewed.
  if (code == ErrorCode::kDenied) return {ErrorCode::kUnavailable, error.message()};
  const bool may_pass = code == ErrorCode::kUnavailable || code == ErrorCode::kCancelled ||
                        code == ErrorCode::kIo || code == ErrorCode::kRefused || code == ErrorCode::kNoSpace;
  return may_pass ? error : Error{ErrorCode::kNotFound, error.message()};
}

class BackupOrigin final : public BaseOrigin {
 public:
  // `id` is bk://VOLUME/NAME/CHECKSUM.
  explicit BackupOrigin(std::string_view id) {
    id.remove_prefix(kScheme.size());
    for (std::string* part : {&name_.volume, &name_.backup, &checksum_}) {
      *part = id.substr(0, id.find('/'));
      id.remove_prefix(std::min(id.size(), part->size() + 1));
    }
  }

  Result<void> follow(const FlattenOrder& order) override {
    const MutexLock lock{mutex_};
    if (!order.sources.empty() && std::exchange(target_, order.sources.front()) != order.sources.front())
      repository_.reset();
    return {};
  }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, const std::stop_token& stop) override {
    if (ranges.empty()) return try_again(stop);
    const StoredBackup backup = TRY(open(stop));
    Result<void> outcome = backup.read(ranges, into, stop);
    if (!outcome) note_failure(ranges.front());
    return outcome;
  }

  // It leaves out the chunks that are missing or corrupt until all the others have arrived.
  Result<void> fill(const std::shared_ptr<FillingLayer>& base, const FlattenOrder& order,
                    const ProgressHandler& on_progress, const TrafficHandler& on_traffic,
                    const std::stop_token& stop) override {
    const StoredBackup backup = TRY(open(stop));
    std::vector<Range> wanted;
    for (const Range span : base->spans(false, kMaxPatchRanges)) {
      left_out_.tile(span, [&wanted](Range part, std::optional<bool> is_left_out) {
        if (!is_left_out) wanted.push_back(part);
        return true;
      });
    }
    const auto leave_out = [this](Range chunk, const Error& error) {
      note_failure(chunk);
      const MutexLock lock{mutex_};
      if (error.code() != ErrorCode::kNotFound && error.code() != ErrorCode::kCorrupt) return;
      left_out_.assign(chunk.blocks_touched(), true);
      why_left_out_ = error;
    };
    TRY(copy_content(*make_backup_source(backup, {wanted, leave_out, on_traffic}, stop),
                     *make_thin_sink(*make_fill_sink(base)), stop,
                     left_out_.empty() ? on_progress : ignore_progress, {.rate = order.rate}));
    if (left_out_.empty() || base->is_whole()) return {};
    TRY(sleep_until(monotonic_now() + kHopelessPause, stop));
    left_out_ = {};
    return why_left_out_;
  }

 private:
  // After a failure it reads the credentials anew, as they may have been changed.
  Result<StoredBackup> open(const std::stop_token& stop) {
    const MutexLock one_at_a_time{opening_};
    MutexLock lock{mutex_};
    const std::string target = target_;
    std::optional<Repository> repository = repository_;
    lock.unlock();
    if (!repository) repository = TRY(Repository::open(target, kBriefStoreTimeout, stop));
    if (!manifest_)
      manifest_ = std::make_shared<Manifest>(TRY(repository->read_manifest(name_, stop, checksum_)));
    lock.lock();
    if (target == target_) repository_ = repository;
    return StoredBackup{*repository, manifest_};
  }

  void note_failure(Range range) {
    const MutexLock lock{mutex_};
    repository_.reset();
    failed_at_ = range.begin;
  }

  // The target may answer, and still lack what was asked for last.
  Result<void> try_again(const std::stop_token& stop) {
    std::array<std::byte, 1> byte{};
    Result<void> outcome = read(std::array{Range::at(failed_at_, byte.size())}, byte, stop);
    if (!outcome && outcome.error().code() != ErrorCode::kUnavailable)
      std::ignore = sleep_until(monotonic_now() + kHopelessPause, stop);
    return outcome;
  }

  BackupName name_;
  std::string checksum_;
  std::atomic<std::uint64_t> failed_at_ = 0;
  // Of the one fill that runs at a time, whose lanes hold mutex_ for them.
  RangeMap<bool> left_out_;
  Result<void> why_left_out_;

  Mutex opening_;
  std::shared_ptr<const Manifest> manifest_ GUARDED_BY(opening_);
  Mutex mutex_;
  std::string target_ GUARDED_BY(mutex_);
  std::optional<Repository> repository_ GUARDED_BY(mutex_);
};

}  // namespace

Result<StoredBackup> open_for_restore(const v1::BackupAddress& address, const std::stop_token& stop) {
  Result<StoredBackup> backup =
      StoredBackup::open(address.target(), {address.volume(), address.name()}, address.checksum(), stop);
  return backup ? backup : as_restore_error(backup.error());
}

Result<void> restore_into(Sink& sink, const StoredBackup& backup, std::uint64_t rate,
                          const ProgressHandler& on_progress, const TrafficHandler& on_traffic,
                          const std::stop_token& stop) {
  const Result<void> copied =
      copy_content(*make_backup_source(backup, {.on_traffic = on_traffic}, stop), *make_thin_sink(sink), stop,
                   on_progress, {.rate = rate, .checkpoints = true});
  return copied ? copied : as_restore_error(copied.error());
}

NewBase base_for(const Manifest& manifest, const std::string& layer_id, std::uint64_t slice_bytes) {
  // Only a whole chunk can be checked.
  NewBase base{{layer_id, manifest.name.backup, manifest.name.text() + "/" + manifest.checksum,
                round_up(slice_bytes, manifest.chunk_bytes)},
               manifest.size};
  for (const ChunkEntry& chunk : manifest.chunks)
    base.map.assign(manifest.range_of(chunk).blocks_touched(), BlockState::kData);
  return base;
}

bool is_from_backup(const BaseRecord& base) { return base.snapshot_id.starts_with(kScheme); }

std::shared_ptr<BaseOrigin> make_backup_origin(const BaseRecord& base) {
  return std::make_shared<BackupOrigin>(base.snapshot_id);
}

}  // namespace drover
