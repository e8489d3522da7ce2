#include "engine/backup/backup_writer.h"

#include <algorithm>
#include <mutex>
#include <set>

#include "sparse/base/aligned_buffer.h"
#include "sparse/base/log.h"
#include "sparse/transfer/batch.h"
#include "sparse/transfer/pipeline.h"
#include "sparse/transfer/planner.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {
namespace {

// Chunks in flight. A store is far away, so it takes many to fill the link.
constexpr std::uint64_t kBytesInFlight = 16 * kMiB;
// Larger volumes get larger chunks, which keeps the tables in memory small.
constexpr std::uint64_t kComfortableChunks = 500'000;

struct Run {
  const Repository& repository;
  Source& source;
  BackupPlan& plan;
  const std::function<void(const BackupTally&)>& on_progress;
  const std::stop_token stop;
  Planner planner;
  const std::vector<ChunkEntry> earlier;
  const std::vector<ChunkName> listed;

  std::mutex mutex;  // Guards the next.
  std::set<ChunkName> claimed;

  // Changed in finish().
  RateLimiter limiter{plan.rate};
  BackupTally tally{{0, source.offer().data_bytes}};

  bool is_stored(const ChunkName& name) const { return std::ranges::binary_search(listed, name); }
};

class ChunkLane final : public Lane {
 public:
  explicit ChunkLane(Run& run)
      : run_{run}, chunk_bytes_{run.plan.manifest.chunk_bytes}, buffer_{chunk_bytes_} {}

  Result<bool> take() override {
    TRY(run_.planner.skip_empty_spans());
    return run_.planner.next(batch_);
  }

  Result<void> work() override {
    const std::vector<Range> ranges = data_ranges(batch_.intervals);
    read_bytes_ = uploaded_bytes_ = 0;
    chunk_ = {.index = batch_.span().begin / chunk_bytes_,
              .fingerprint = TRY(run_.source.fingerprint(ranges))};
    has_chunk_ = !ranges.empty() && chunk_.fingerprint != kZerosFingerprint;
    if (!has_chunk_ || (!run_.plan.full && take_from_earlier())) return {};

    TRY(load(ranges));
    has_chunk_ = !is_all_zero(content());
    if (!has_chunk_) return {};
    chunk_.name = name_of_chunk(content());
    // A source learns its checksums by reading.
    if (chunk_.fingerprint == kUnknownFingerprint) chunk_.fingerprint = TRY(run_.source.fingerprint(ranges));
    const bool trusts_store = !run_.plan.full || batch_.data_done <= run_.plan.done_bytes;
    if ((trusts_store && run_.is_stored(chunk_.name)) || !claim()) return {};
    uploaded_bytes_ =
        TRY(run_.repository.write_chunk(run_.plan.manifest.name.volume, chunk_.name, content(), run_.stop));
    return {};
  }

  Result<void> finish() override {
    std::vector<ChunkEntry>& chunks = run_.plan.manifest.chunks;
    if (has_chunk_) chunks.push_back(chunk_);
    if (chunks.size() > kMostChunks)
      return fail(ErrorCode::kRefused, "the volume is past the limit of {} chunks in a backup", kMostChunks);
    run_.tally.progress.done = batch_.data_done;
    run_.tally.read_bytes += read_bytes_;
    run_.tally.uploaded_bytes += uploaded_bytes_;
    run_.on_progress(run_.tally);
    // What an earlier run has stored is caught up with at full speed.
    if (run_.plan.rate == 0 || uploaded_bytes_ == 0) return {};
    return sleep_until(run_.limiter.admit(read_bytes_, Clock::now()), run_.stop);
  }

 private:
  MutableBytes content() const { return buffer_.bytes().first(chunk_bytes_); }

  bool take_from_earlier() {
    const auto same = std::ranges::lower_bound(run_.earlier, chunk_.index, {}, &ChunkEntry::index);
    if (chunk_.fingerprint == kUnknownFingerprint || same == run_.earlier.end() ||
        same->index != chunk_.index || same->fingerprint != chunk_.fingerprint || !run_.is_stored(same->name))
      return false;
    chunk_.name = same->name;
    return true;
  }

  // A source packs its ranges, so they are spread out afterwards, the last one first.
  Result<void> load(const std::vector<Range>& ranges) {
    read_bytes_ = total_length(ranges);
    if (const Result<void> read = run_.source.read(ranges, content().first(read_bytes_), queue_); !read) {
      run_.plan.on_source_error(read.error());
      // A lazy clone's own source may come back.
      return read.error().code() == ErrorCode::kNotFound
                 ? Error{ErrorCode::kUnavailable, read.error().message()}
                 : read.error();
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
    const std::scoped_lock lock{run_.mutex};
    return run_.claimed.insert(chunk_.name).second;
  }

  Run& run_;
  const std::uint64_t chunk_bytes_;
  AlignedBuffer buffer_;
  IoQueue queue_;
  Batch batch_;
  ChunkEntry chunk_;
  bool has_chunk_ = false;
  std::uint64_t read_bytes_ = 0;
  std::uint64_t uploaded_bytes_ = 0;
};

// Also sets the chunk size, which stays the same so that chunks can be shared.
Result<std::vector<ChunkEntry>> chunks_of_earlier(const Repository& repository, BackupPlan& plan,
                                                  const std::stop_token& stop) {
  Manifest& manifest = plan.manifest;
  while (manifest.chunk_bytes < kMostChunkBytes &&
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
  std::vector<ChunkName> listed = TRY(repository.list_chunks(plan.manifest.name.volume, stop)).names;
  const std::uint64_t chunk_bytes = plan.manifest.chunk_bytes;
  const NestedStop abort{stop};
  Run run{repository,         source,           plan,
          on_progress,        abort.token(),    Planner{source, {chunk_bytes, chunk_bytes}, abort.token()},
          std::move(earlier), std::move(listed)};
  // Under a rate limit each lane would start with a chunk that the limit has not admitted.
  const std::uint64_t in_flight = plan.rate == 0 ? kBytesInFlight : std::min(kBytesInFlight, plan.rate / 2);
  TRY(run_pipeline([&run] { return std::make_unique<ChunkLane>(run); }, abort.source(),
                   std::max<std::size_t>(2, in_flight / chunk_bytes)));
  return source.check_unchanged();
}

// The backup's own manifest, if an earlier run has got that far.
Result<std::optional<Manifest>> find_finished(const Repository& repository, const Manifest& wanted,
                                              const std::stop_token& stop) {
  Result<Manifest> found = repository.read_manifest(wanted.name, stop);
  if (!found && found.error().code() == ErrorCode::kNotFound) return std::nullopt;
  if (!found) return found.error();
  if (found->id == wanted.id) return std::move(*found);
  return fail(ErrorCode::kExists, "the target already holds another backup {}", wanted.name.text());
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
  // Meanwhile another cluster may have taken the name, or a folder may have been unmounted.
  TRY(find_finished(repository, manifest, stop));
  TRY(repository.check_prepared(stop));
  TRY(lease->check());
  TRY(lease->cover(repository.write_manifest(manifest, lease->token())));
  TRY(lease->check());
  return std::move(manifest);
}

}  // namespace drover
