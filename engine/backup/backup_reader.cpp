#include "engine/backup/backup_reader.h"

#include <algorithm>

#include "engine/concurrency/worker_pool.h"
#include "sparse/base/mutex.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/range_map.h"
#include "sparse/base/task.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

// Past what the lanes of a transfer are waiting for.
constexpr std::uint64_t kBytesAhead = 16 * kMiB;
constexpr std::size_t kFetchers = 16;

using Content = std::shared_ptr<const std::byte[]>;  // NOLINT(modernize-avoid-c-arrays)
using Position = std::vector<ChunkEntry>::const_iterator;

// The first chunk that ends past `offset`.
Position chunk_from(const Manifest& manifest, std::uint64_t offset) {
  return std::ranges::lower_bound(manifest.chunks, offset / manifest.chunk_bytes, {}, &ChunkEntry::index);
}

Result<Content> fetch(const StoredBackup& backup, const ChunkEntry& chunk, const std::stop_token& stop,
                      const TrafficHandler& on_traffic = ignore_traffic) {
  const Manifest& manifest = *backup.manifest;
  // NOLINTNEXTLINE(modernize-avoid-c-arrays): a vector would be filled with zeros first.
  auto content = std::make_unique_for_overwrite<std::byte[]>(manifest.chunk_bytes);
  const std::uint64_t stored_bytes = TRY(backup.repository.read_chunk(
      manifest.name.volume, chunk.name, {content.get(), manifest.chunk_bytes}, stop));
  on_traffic({manifest.range_of(chunk).length(), stored_bytes});
  return Content{std::move(content)};
}

// `content_of(chunk, part)` is asked once for each part of a range that lies in a chunk.
template <class ContentOf>
Result<void> assemble(const Manifest& manifest, std::span<const Range> ranges, MutableBytes into,
                      ContentOf content_of) {
  for (const Range part : cut_at_multiples(ranges, manifest.chunk_bytes)) {
    const MutableBytes place = std::exchange(into, into.subspan(part.length())).first(part.length());
    const auto chunk = chunk_from(manifest, part.begin);
    if (chunk == manifest.chunks.end() || !manifest.range_of(*chunk).overlaps(part)) {
      fill_with_zeros(place);
      continue;
    }
    const Content content = TRY(content_of(chunk, part));
    std::memcpy(place.data(), content.get() + part.begin % manifest.chunk_bytes, place.size());
  }
  return {};
}

class BackupSource final : public Source {
 public:
  BackupSource(StoredBackup backup, BackupSelection selection, const std::stop_token& stop)
      : backup_{std::move(backup)},
        manifest_{*backup_.manifest},
        on_failure_{std::move(selection.on_failure)},
        on_traffic_{std::move(selection.on_traffic)},
        until_{stop},
        next_ahead_{manifest_.chunks.begin()} {
    for (const Range range : selection.only.value_or(std::vector{Range{0, manifest_.size}}))
      wanted_.assign(range, true);
    for (const ChunkEntry& chunk : manifest_.chunks) data_bytes_ += wanted_bytes_of(chunk);
  }
  ~BackupSource() override { until_.source().request_stop(); }

  Offer offer() const override { return {manifest_.size, data_bytes_, manifest_.checksum}; }

  Result<std::vector<Interval>> layout(std::uint64_t from, const std::stop_token& stop) override {
    if (stop.stop_requested()) return cancelled();
    std::vector<Interval> page;
    const auto add = [&](Range range, IntervalKind kind) {
      wanted_.tile(range, [&](Range part, std::optional<bool> is_wanted) {
        append_interval(page, {part, is_wanted ? kind : IntervalKind::kSame});
        return true;
      });
      from = std::max(from, range.end);
    };
    for (auto chunk = chunk_from(manifest_, from); chunk != manifest_.chunks.end(); ++chunk) {
      if (page.size() >= kLayoutPageIntervals) return page;
      add({from, manifest_.range_of(*chunk).begin}, IntervalKind::kHole);
      add({from, manifest_.range_of(*chunk).end}, IntervalKind::kData);
    }
    add({from, manifest_.size}, IntervalKind::kHole);
    return page;
  }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& /*queue*/) override {
    if (!ranges.empty()) fetch_ahead_of({ranges.front().begin, ranges.back().end});
    return assemble(manifest_, ranges, into, [this](Position chunk, Range part) {
      Result<Content> content = consume(chunk, part.length()).get();
      if (!content) on_failure_(manifest_.range_of(*chunk), content.error());
      return content;
    });
  }

 private:
  struct Held {
    Future<Result<Content>> content;
    std::uint64_t unread_bytes = 0;
  };

  std::uint64_t wanted_bytes_of(const ChunkEntry& chunk) const {
    std::uint64_t bytes = 0;
    wanted_.tile(manifest_.range_of(chunk), [&bytes](Range part, std::optional<bool> is_wanted) {
      bytes += is_wanted ? part.length() : 0;
      return true;
    });
    return bytes;
  }

  Held& start(Position chunk) REQUIRES(mutex_) {
    const auto [held, is_new] = held_.try_emplace(chunk->index);
    if (!is_new) return held->second;
    const Future<Result<Content>> content;
    fetchers_.post(
        [this, chunk, content] { content.set(fetch(backup_, *chunk, until_.token(), on_traffic_)); });
    return held->second = {content, wanted_bytes_of(*chunk)};
  }

  void fetch_ahead_of(Range span) {
    const MutexLock lock{mutex_};
    const auto past = chunk_from(manifest_, span.end + manifest_.chunk_bytes - 1);
    const auto ahead = static_cast<std::ptrdiff_t>(kBytesAhead / manifest_.chunk_bytes);
    for (next_ahead_ = std::max(next_ahead_, chunk_from(manifest_, span.begin));
         next_ahead_ != manifest_.chunks.end() && next_ahead_ - past < ahead; ++next_ahead_) {
      if (wanted_bytes_of(*next_ahead_) > 0) start(next_ahead_);
    }
  }

  // A chunk is let go when all that is wanted of it has been read.
  Future<Result<Content>> consume(Position chunk, std::uint64_t bytes) {
    const MutexLock lock{mutex_};
    Held& held = start(chunk);
    Future<Result<Content>> content = held.content;
    held.unread_bytes -= std::min(bytes, held.unread_bytes);
    if (held.unread_bytes == 0) held_.erase(chunk->index);
    return content;
  }

  const StoredBackup backup_;
  const Manifest& manifest_;
  const std::function<void(Range, const Error&)> on_failure_;
  const TrafficHandler on_traffic_;
  const NestedStop until_;
  RangeMap<bool> wanted_;
  std::uint64_t data_bytes_ = 0;

  Mutex mutex_;
  std::map<std::uint64_t, Held> held_ GUARDED_BY(mutex_);
  Position next_ahead_ GUARDED_BY(mutex_);
  WorkerPool fetchers_{kFetchers};
};

}  // namespace

Result<StoredBackup> StoredBackup::open(std::string_view target, const BackupName& name,
                                        const std::string& checksum, const std::stop_token& stop) {
  Repository repository = TRY(Repository::open(target, kStoreTimeout, stop));
  auto manifest = std::make_shared<const Manifest>(TRY(repository.read_manifest(name, stop, checksum)));
  return StoredBackup{std::move(repository), std::move(manifest)};
}

Result<void> StoredBackup::read(std::span<const Range> ranges, MutableBytes into,
                                const std::stop_token& stop) const {
  auto last = manifest->chunks.end();
  Content content;
  return assemble(*manifest, ranges, into, [&](Position chunk, Range /*part*/) -> Result<Content> {
    if (std::exchange(last, chunk) != chunk) content = TRY(fetch(*this, *chunk, stop));
    return content;
  });
}

std::unique_ptr<Source> make_backup_source(StoredBackup backup, BackupSelection selection,
                                           const std::stop_token& stop) {
  return std::make_unique<BackupSource>(std::move(backup), std::move(selection), stop);
}

}  // namespace drover
