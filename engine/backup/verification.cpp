#include "engine/backup/verification.h"

#include <algorithm>

#include "sparse/base/aligned_buffer.h"
#include "sparse/base/log.h"
#include "sparse/transfer/pipeline.h"

namespace drover {
namespace {

constexpr std::uint64_t kVerifiedBytesInFlight = 16 * kMiB;

// Work on some of a backup's chunks.
struct Round {
  const Repository& repository;
  const Manifest& manifest;
  const DamageHandler& on_progress;
  const NestedStop abort;
  // Ordered by name. Equal chunks are in several places.
  std::vector<const ChunkEntry*> places;
  std::set<ChunkName> marked;
  std::size_t taken = 0;
  DamageTally tally;

  void select(const std::function<bool(const ChunkName&)>& is_wanted) {
    for (const ChunkEntry& chunk : manifest.chunks) {
      if (is_wanted(chunk.name)) places.push_back(&chunk);
    }
    std::ranges::sort(places, {}, &ChunkEntry::name);
    while (!next().empty()) ++tally.total;
    taken = 0;
  }

  // The places of the next chunk, or none at the end.
  std::span<const ChunkEntry* const> next() {
    const std::size_t first = taken;
    while (taken < places.size() && places[taken]->name == places[first]->name) ++taken;
    return std::span{places}.subspan(first, taken - first);
  }

  template <class Worker, class... Args>
  Result<DamageTally> run(Args&... args) {
    if (taken == places.size()) return tally;
    const std::uint64_t lanes = std::min(tally.total, kVerifiedBytesInFlight / manifest.chunk_bytes);
    TRY(run_pipeline([&] { return std::make_unique<Worker>(*this, args...); }, abort.source(), lanes));
    return tally;
  }
};

class RoundLane : public Lane {
 public:
  explicit RoundLane(Round& of) : round{of}, buffer_{of.manifest.chunk_bytes} {}

  Result<bool> take() final {
    places = round.next();
    outcome = {};
    return !places.empty();
  }

  Result<void> finish() final {
    DamageTally& tally = round.tally;
    ++tally.checked;
    tally.damaged += outcome.damaged;
    tally.healed += outcome.healed;
    if (tally.first_damage.empty()) tally.first_damage = outcome.first_damage;
    if (tally.marking_error.empty()) tally.marking_error = outcome.marking_error;
    round.on_progress(tally);
    return {};
  }

 protected:
  const std::string& volume() const { return round.manifest.name.volume; }
  const ChunkName& name() const { return places.front()->name; }
  MutableBytes content() const { return buffer_.bytes().first(round.manifest.chunk_bytes); }
  std::stop_token stop() const { return round.abort.token(); }

  Round& round;
  std::span<const ChunkEntry* const> places;
  DamageTally outcome;  // Of the one chunk.

 private:
  AlignedBuffer buffer_;
};

class VerifyingLane final : public RoundLane {
 public:
  using RoundLane::RoundLane;

  Result<void> work() override {
    const Repository& repository = round.repository;
    const Result<std::uint64_t> read = repository.read_chunk(volume(), name(), content(), stop());
    if (read) {
      if (round.marked.contains(name())) log_if_failed(repository.unmark_damaged(volume(), name(), stop()));
      return {};
    }
    if (!is_chunk_damage(read.error())) return read.error();
    outcome = {.damaged = 1, .first_damage = read.error().message()};
    if (const Result<void> marked = repository.mark_damaged(volume(), name(), read.error(), stop()); !marked)
      outcome.marking_error = marked.error().message();
    return {};
  }
};

class HealingLane final : public RoundLane {
 public:
  HealingLane(Round& of, Source& source) : RoundLane{of}, source_{source} {}

  Result<void> work() override {
    const Repository& repository = round.repository;
    outcome.damaged = 1;
    for (const ChunkEntry* place : places) {
      TRY(load(round.manifest.range_of(*place)));
      if (name_of_chunk(content()) != name()) continue;
      TRY(repository.write_chunk(volume(), name(), pack_chunk(content()), stop()));
      TRY(repository.read_chunk(volume(), name(), content(), stop()));
      log_if_failed(repository.unmark_damaged(volume(), name(), stop()));
      outcome.healed = 1;
      return {};
    }
    outcome.first_damage =
        fmt::format("the chunk {} is damaged", repository.store().url_of(key_of_chunk(volume(), name())));
    return {};
  }

 private:
  Result<void> load(Range place) {
    fill_with_zeros(content());
    const std::uint64_t end = std::min(place.end, source_.offer().size);
    for (std::uint64_t from = place.begin; from < end;) {
      for (const Interval& interval : TRY(source_.layout(from, stop()))) {
        from = interval.range.end;
        if (interval.kind != IntervalKind::kData || interval.range.begin >= end) continue;
        const Range part{interval.range.begin, std::min(interval.range.end, end)};
        TRY(source_.read({&part, 1}, content().subspan(part.begin - place.begin, part.length()), queue_));
      }
    }
    return {};
  }

  Source& source_;
  IoQueue queue_;
};

}  // namespace

Result<DamageTally> verify_backup(const Repository& repository, const Manifest& manifest,
                                  std::uint64_t checked_before, const DamageHandler& on_progress,
                                  const std::stop_token& stop) {
  Round round{repository, manifest, on_progress, NestedStop{stop}};
  round.marked = TRY(repository.list_damaged(manifest.name.volume, stop));
  round.select([](const ChunkName& /*name*/) { return true; });
  while (round.tally.checked < checked_before && !round.next().empty()) ++round.tally.checked;
  return round.run<VerifyingLane>();
}

Result<DamageTally> heal_backup(const Repository& repository, const Manifest& manifest, Source& source,
                                const DamageHandler& on_progress, const std::stop_token& stop) {
  Round round{repository, manifest, on_progress, NestedStop{stop}};
  round.marked = TRY(repository.list_damaged(manifest.name.volume, stop));
  round.select([&round](const ChunkName& name) { return round.marked.contains(name); });
  return round.run<HealingLane>(source);
}

}  // namespace drover
