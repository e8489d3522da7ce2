#include "engine/backup/backup_writer.h"

#include <algorithm>
#include <map>

#include "engine/backup/chunk_inventory.h"
#include "engine/backup/verification.h"
#include "sparse/base/aligned_buffer.h"
#include "sparse/base/log.h"
#include "sparse/base/mutex.h"
#include "sparse/transfer/batch.h"
#include "sparse/transfer/pause_point.h"
#include "sparse/transfer/pipeline.h"
#include "sparse/transfer/planner.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {
namespace {

// Chunks in flight. A store is far away, so it takes many to fill the link.
constexpr std::uint64_t kBytesInFlight = 16 * kMiB;
// Larger volumes get larger chunks, which keeps the tables in memory small.
constexpr std::uint64_t kComfortableChunks = 500'000;

struct BackupState {
  const Repository& repository;
  Source& source;
  BackupPlan& plan;
  const std::function<void(const BackupTally&)>& on_progress;
  const std::stop_token stop;
  Planner planner;
  const std::vector<ChunkEntry> earlier;
  const ChunkInventory inventory;

  Mutex mutex;
  // The stored size of each chunk that has been read.
  std::map<ChunkName, std::uint64_t> claimed GUARDED_BY(mutex);

  // Changed in finish().
  RateLimiter limiter{plan.rate};
  BackupTally tally{{0, source.offer().data_bytes}};
};

class ChunkLane final : public Lane {
 public:
  explicit ChunkLane(BackupState& run)
      : run_{run}, chunk_bytes_{run.plan.manifest.chunk_bytes}, buffer_{chunk_bytes_} {}

  Result<bool> take() override {
    TRY(run_.planner.skip_empty_spans());
    return run_.planner.next(batch_);
  }

  Result<void> work() override {
    TRY(pause_point("backup", batch_.span().begin, run_.stop));
    const std::vector<Range> ranges = data_ranges(batch_.intervals);
    read_bytes_ = uploaded_bytes_ = 0;
    chunk_ = {.index = batch_.span().begin / chunk_bytes_,
              .fingerprint = TRY(run_.source.fingerprint(ranges))};
    has_chunk_ = !ranges.empty() && chunk_.fingerprint != kZerosFingerprint;
    is_found_damaged_ = false;
    if (!has_chunk_ || (!run_.plan.full && TRY(take_from_earlier()))) return {};

    TRY(load(ranges));
    has_chunk_ = !is_all_zero(content());
    if (!has_chunk_) return {};
    chunk_.name = name_of_chunk(content());
    // A source learns its checksums by reading.
    if (chunk_.fingerprint == kUnknownFingerprint) chunk_.fingerprint = TRY(run_.source.fingerprint(ranges));
    return claim() ? store() : Result<void>{};
  }

  Result<void> finish() override {
    std::vector<ChunkEntry>& chunks = run_.plan.manifest.chunks;
    if (has_chunk_) chunks.push_back(chunk_);
    if (chunks.size() > kMaxChunks)
      return fail(ErrorCode::kRefused, "the volume is past the limit of {} chunks in a backup", kMaxChunks);
    run_.tally.progress.done = batch_.data_done;
    run_.tally.read_bytes += read_bytes_;
    run_.tally.uploaded_bytes += uploaded_bytes_;
    run_.on_progress(run_.tally);
    // What an earlier run has stored is caught up with at full speed.
    if (run_.plan.rate == 0 || uploaded_bytes_ == 0) return {};
    return sleep_until(run_.limiter.admit(read_bytes_, monotonic_now()), run_.stop);
  }

 private:
  MutableBytes content() const { return buffer_.bytes().first(chunk_bytes_); }

  const std::string& volume() const { return run_.plan.manifest.name.volume; }

  Result<bool> take_from_earlier() {
    const auto same = std::ranges::lower_bound(run_.earlier, chunk_.index, {}, &ChunkEntry::index);
    if (chunk_.fingerprint == kUnknownFingerprint || same == run_.earlier.end() ||
        same->index != chunk_.index || same->fingerprint != chunk_.fingerprint)
      return false;
    const std::uint64_t size = TRY(run_.inventory.reusable_size(same->name, run_.stop));
    // The first release recorded no sizes, so only reading shows that such a chunk is whole.
    if (size == 0 || !(same->stored_bytes == 0 ? TRY(reads_back(same->name)) : size == same->stored_bytes))
      return false;
    chunk_.name = same->name;
    chunk_.stored_bytes = size;
    return true;
  }

  Result<bool> reads_back(const ChunkName& name) {
    const Result<std::uint64_t> read = run_.repository.read_chunk(volume(), name, content(), run_.stop);
    if (!read && !is_chunk_damage(read.error())) return read.error();
    is_found_damaged_ = !read;
    return !is_found_damaged_;
  }

  // Equal content compresses to an equal size, so an object of another size is not trusted.
  Result<void> store() {
    const Bytes packed = pack_chunk(content());
    note_stored_size(packed.size());
    const bool may_reuse =
        !is_found_damaged_ && (!run_.plan.full || batch_.data_done <= run_.plan.done_bytes);
    if (may_reuse && TRY(run_.inventory.reusable_size(chunk_.name, run_.stop)) == packed.size()) return {};
    TRY(run_.repository.write_chunk(volume(), chunk_.name, packed, run_.stop));
    uploaded_bytes_ = packed.size();
    if (is_found_damaged_ || run_.inventory.is_marked(chunk_.name))
      log_if_failed(run_.repository.unmark_damaged(volume(), chunk_.name, run_.stop));
    return {};
  }

  // A source packs its ranges, so they are spread out afterwards, the last one first.
  Result<void> load(const std::vector<Range>& ranges) {
    read_bytes_ = total_length(ranges);
    if (const Result<void> read = run_.source.read(ranges, content().first(read_bytes_), queue_); !read) {
      run_.plan.on_source_error(read.error());
      return read.error();
    }
    std::uint64_t packed_end = read_bytes_;
    std::uint64_t gap_end = chunk_bytes_;
    for (std::size_t index = ranges.size(); index-- > 0;) {
      const Range place = Range::at(ranges[index].begin % chunk_bytes_, ranges[index].length());
      packed_end -= place.length();
      if (packed_end != place.begin)
        std::memmove(&content()[place.begin], &content()[packed_end], place.length());
      fill_with_zeros(content().subspan(place.end, gap_end - place.end));
      gap_end = place.begin;
    }
    fill_with_zeros(content().first(gap_end));
    return {};
  }

  // The manifest waits for every lane, so one upload will do for equal chunks.
  bool claim() {
    const MutexLock lock{run_.mutex};
    return run_.claimed.try_emplace(chunk_.name).second;
  }

  void note_stored_size(std::uint64_t size) {
    const MutexLock lock{run_.mutex};
    run_.claimed[chunk_.name] = size;
  }

  BackupState& run_;
  const std::uint64_t chunk_bytes_;
  AlignedBuffer buffer_;
  IoQueue queue_;
  Batch batch_;
  ChunkEntry chunk_;
  bool has_chunk_ = false;
  bool is_found_damaged_ = false;
  std::uint64_t read_bytes_ = 0;
  std::uint64_t uploaded_bytes_ = 0;
};

// Also sets the chunk size, which stays the same so that chunks can be shared.
Result<std::vector<ChunkEntry>> chunks_of_earlier(const Repository& repository, BackupPlan& plan,
                                                  const std::stop_token& stop) {
  Manifest& manifest = plan.manifest;
  while (manifest.chunk_bytes < kMaxChunkBytes &&
         manifest.data_bytes / manifest.chunk_bytes > kComfortableChunks)
    manifest.chunk_bytes *= 2;
  if (plan.earlier.empty()) return std::vector<ChunkEntry>{};
  Result<Manifest> earlier = repository.read_manifest({manifest.name.volume, plan.earlier}, stop);
  if (!earlier && earlier.error().code() == ErrorCode::kUnavailable) return earlier.error();
  if (!earlier) log_warning("all of {} is read: {}", manifest.name.text(), earlier.error().message());
  if (!earlier || earlier->chunk_bytes < manifest.chunk_bytes) return std::vector<ChunkEntry>{};
  manifest.chunk_bytes = earlier->chunk_bytes;
  return std::move(earlier->chunks);
}

Result<void> store_chunks(const Repository& repository, Source& source, BackupPlan& plan,
                          const std::function<void(const BackupTally&)>& on_progress,
                          const std::stop_token& stop) {
  std::vector<ChunkEntry> earlier = TRY(chunks_of_earlier(repository, plan, stop));
  ChunkInventory inventory = TRY(ChunkInventory::take(repository, plan.manifest.name.volume, stop));
  const std::uint64_t chunk_bytes = plan.manifest.chunk_bytes;
  const NestedStop abort{stop};
  BackupState run{repository,
                  source,
                  plan,
                  on_progress,
                  abort.token(),
                  Planner{source, {chunk_bytes, chunk_bytes}, abort.token()},
                  std::move(earlier),
                  std::move(inventory)};
  // Under a rate limit each lane would start with a chunk that the limit has not admitted.
  const std::uint64_t in_flight = plan.rate == 0 ? kBytesInFlight : std::min(kBytesInFlight, plan.rate / 2);
  TRY(run_pipeline([&run] { return std::make_unique<ChunkLane>(run); }, abort.source(),
                   std::max<std::size_t>(2, in_flight / chunk_bytes)));
  MutexLock lock{run.mutex};
  for (ChunkEntry& chunk : plan.manifest.chunks) {
    if (const auto read = run.claimed.find(chunk.name); read != run.claimed.end())
      chunk.stored_bytes = read->second;
  }
  lock.unlock();
  // A restore may have found damage since the inventory was taken.
  const DamageTally late =
      TRY(heal_backup(repository, plan.manifest, source, [](const DamageTally&) {}, stop));
  if (late.healed < late.damaged) return Error{ErrorCode::kCorrupt, late.first_damage};
  return source.check_unchanged();
}

// The backup's own manifest, if an earlier run has got that far.
Result<std::optional<Manifest>> find_finished(const Repository& repository, const Manifest& wanted,
                                              const std::stop_token& stop) {
  Result<Manifest> found = repository.read_manifest(wanted.name, stop);
  if (!found && found.error().code() == ErrorCode::kNotFound) return std::nullopt;
  if (!found && found.error().code() == ErrorCode::kExists) {
    return fail(ErrorCode::kExists,
                "a file that is no manifest has the place of {} in the target; choose another name",
                wanted.name.text());
  }
  if (!found) return found.error();
  if (found->id == wanted.id) return std::move(*found);
  return fail(ErrorCode::kExists, "the target already holds another backup {}", wanted.name.text());
}

// Gives the manifest that is in the target afterwards.
Result<Manifest> publish(const Repository& repository, Manifest manifest, StoreLease& lease,
                         const std::stop_token& stop) {
  // Another cluster may have taken the name by now, or a folder may have been unmounted.
  const bool is_rewrite = TRY(find_finished(repository, manifest, stop)).has_value();
  TRY(repository.check_prepared(stop));
  TRY(lease.check());
  const Result<void> written = is_rewrite ? repository.write_manifest(manifest, lease.token())
                                          : repository.create_manifest(manifest, lease.token());
  if (!written && written.error().code() == ErrorCode::kExists) {
    // It is this backup's own if the answer to an earlier try was lost.
    if (std::optional<Manifest> own = TRY(find_finished(repository, manifest, stop))) return std::move(*own);
  }
  TRY(lease.cover(written));
  return manifest;
}

}  // namespace

Result<Manifest> write_backup(const Repository& repository, Source& source, BackupPlan plan,
                              const std::function<void(const BackupTally&)>& on_progress,
                              const std::stop_token& stop) {
  TRY(check_rate(plan.rate));
  Manifest& manifest = plan.manifest;
  manifest.size = source.offer().size;
  manifest.data_bytes = source.offer().data_bytes;
  const auto lease = TRY(StoreLease::take(repository.store(), manifest.name.volume, LeaseKind::kBackup,
                                          plan.lease_holder, plan.lease_terms, stop));
  std::optional<Manifest> finished = TRY(find_finished(repository, manifest, stop));
  // That run may have lost its lease before the end.
  if (finished && repository.check_chunks_exist(*finished, stop)) return std::move(*finished);
  TRY(lease->explain(store_chunks(repository, source, plan, on_progress, lease->token())));
  Manifest stored = TRY(publish(repository, std::move(manifest), *lease, stop));
  TRY(lease->check());
  return stored;
}

}  // namespace drover
