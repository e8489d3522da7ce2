#include "engine/replica/io_path.h"

namespace drover {

void IoPath::install(ServingState state) {
  CHECK(state.sound || (!state.serving && !state.is_rebuilding));
  size_ = state.chain->head_layer().size();
  state_ = std::move(state);
}

// Runs a request that reads `ranges`, once the base's part of them has arrived.
template <class Request>
IoOutcome IoPath::with_base(std::span<const Range> ranges, Request run) {
  FillingLayer* const base = state_.base.get();
  if (base == nullptr) return run();
  // After a failed sync, what counts as arrived may not be on the disk.
  TRY(base->check_writable());
  if (base->is_whole()) return run();
  std::vector<Range> of_base;
  for (const Range range : ranges)
    std::ranges::copy(state_.chain->ranges_in(*base, range), std::back_inserter(of_base));
  if (IoOutcome fetched = base->prepare(of_base); !fetched) return fetched;
  // Another request's miss may be taken for this one's, which costs only a retry.
  const std::uint64_t misses = base->source_misses();
  IoOutcome outcome = run();
  if (outcome || outcome.is_unknown() || base->source_misses() == misses) return outcome;
  return IoOutcome::needs_source(outcome.error());
}

IoOutcome IoPath::read(std::uint64_t offset, MutableBytes into) {
  scheduler_.note_guest_request();
  const IoGate::Pass pass{gate};
  TRY_OR_REJECT(state_.serving);
  TRY_OR_REJECT(state_.chain->check_bounds(offset, into.size()));
  return with_base(std::array{Range::at(offset, into.size())}, [&, &chain = *state_.chain] {
    return IoOutcome::of(chain.read(offset, into), IoOutcome::Kind::kDamaged);
  });
}

template <class Change>
IoOutcome IoPath::change(Range range, Change apply) {
  TRY(watch_.last_verdict());
  const Range blocks = range.blocks_touched().clipped_to({0, size_});
  if (!state_.is_rebuilding) TRY_OR_REJECT(state_.serving);
  // The rest of a block would have to come from layers that have not arrived.
  if (state_.is_rebuilding && range != blocks)
    return IoOutcome::rejected(fail(ErrorCode::kRefused, "a rebuilding replica takes only whole blocks"));
  LiveChain& chain = *state_.chain;
  if (range.empty()) return apply(chain);
  // A change takes the rest of a block from below, and nothing else.
  return with_base(std::array{Range{blocks.begin, range.begin}, Range{range.end, blocks.end}},
                   [&] { return apply(chain); });
}

IoOutcome IoPath::write(std::uint64_t offset, Bytes data) {
  scheduler_.note_guest_request();
  const IoGate::Pass pass{gate};
  return change(Range::at(offset, data.size()), [&](LiveChain& chain) { return chain.write(offset, data); });
}

IoOutcome IoPath::write_zeros(Range range, Space space) {
  scheduler_.note_guest_request();
  const IoGate::Pass pass{gate};
  return change(range, [&](LiveChain& chain) { return chain.write_zeros(range, space); });
}

bool IoPath::read_at_once(std::uint64_t offset, MutableBytes into) {
  scheduler_.note_guest_request();
  if (!gate.try_enter()) return false;
  const IoGate::Pass pass{gate, std::adopt_lock};
  return state_.serving && !state_.base && state_.chain->read_if_cached(offset, into);
}

std::optional<IoOutcome> IoPath::write_at_once(std::uint64_t offset, Bytes data) {
  scheduler_.note_guest_request();
  if (!gate.try_enter()) return std::nullopt;
  const IoGate::Pass pass{gate, std::adopt_lock};
  if (!state_.serving || !watch_.last_verdict() || (offset | data.size()) % kBlockBytes != 0)
    return std::nullopt;
  return state_.chain->write_at_once(offset, data);
}

Result<std::vector<Interval>> IoPath::layout(Range range, std::size_t limit) {
  const IoGate::Pass pass{gate};
  TRY(state_.serving);
  return state_.chain->layout(range, limit);
}

IoOutcome IoPath::flush(std::uint64_t flush_number) {
  IoOutcome flushed = sync([flush_number](Head& head) { return head.flush(flush_number); });
  if (flushed && flush_number != 0) has_flushed_since_start_ = true;
  return flushed;
}

IoOutcome IoPath::checkpoint(Checkpoint kind) { return sync(checkpoint_of_kind(kind)); }

// A checkpoint writes even if nothing has changed, and files that have been moved must be left alone.
IoPath::Sync IoPath::checkpoint_of_kind(Checkpoint kind) {
  return [this, kind](Head& head) { return watch_.last_verdict() ? head.checkpoint(kind) : head.flush(0); };
}

Result<void> IoPath::with_chain(const std::function<Result<void>(LiveChain&)>& use) {
  const IoGate::Pass pass{gate};
  TRY(state_.sound);
  TRY(watch_.last_verdict());
  return use(*state_.chain);
}

void IoPath::tidy_after_flush() {
  std::ignore = with_chain([](LiveChain& chain) {
    JournaledHead* const head = chain.journaled_head();
    return head == nullptr ? Result<void>{} : head->tidy_after_flush();
  });
}

JournaledHead::Status IoPath::head_status() {
  const IoGate::Pass pass{gate};
  JournaledHead* const head = state_.chain->journaled_head();
  return head == nullptr ? JournaledHead::Status{} : head->status();
}

IoOutcome IoPath::sync(const Sync& sync_head) {
  const IoGate::Pass pass{gate};
  const Result<void> flushed = sync_and_check(sync_head);
  (flushed ? signals_.activity : signals_.changes).notify();
  // A head that still takes writes has lost none, and the next flush covers them.
  const bool has_lost_nothing = state_.sound && watch_.last_verdict() &&
                                state_.chain->head_layer().check_writable() &&
                                (!state_.base || state_.base->check_writable());
  return IoOutcome::of(flushed, has_lost_nothing ? IoOutcome::Kind::kRejected : IoOutcome::Kind::kUnknown);
}

Result<void> IoPath::checkpoint_while_paused(Checkpoint kind) {
  return sync_and_check(checkpoint_of_kind(kind));
}

Result<void> IoPath::checkpoint_for_closing() {
  return sync_with_room(checkpoint_of_kind(Checkpoint::kFinal));
}

Result<void> IoPath::sync_with_room(const Sync& sync_head) {
  return reserve_.with_room([&sync_head, &head = state_.chain->head()] { return sync_head(head); });
}

Result<void> IoPath::sync_and_check(const Sync& sync_head) {
  TRY(state_.sound);
  if (state_.base) TRY(state_.base->check_writable());
  TRY(sync_with_room(sync_head));
  // Afterwards, or the files could go between the check and the sync.
  return watch_.check();
}

bool IoPath::head_is_empty() {
  const IoGate::Pass pass{gate};
  return state_.chain->head_layer().is_empty();
}

}  // namespace drover
