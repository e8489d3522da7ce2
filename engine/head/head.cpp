#include "engine/head/head.h"

#include "sparse/base/log.h"

namespace drover {

Result<void> Head::read(std::uint64_t offset, MutableBytes into, ReadFrom from) {
  return read_file(layer_->file(), offset, into, from);
}

std::optional<IoOutcome> Head::apply(const HeadChange& change, ReadFrom /*from*/) {
  TRY_OR_REJECT(write_fresh_blocks(change));
  TRY(overwrite_blocks(change));
  update_map(change);
  return IoOutcome::applied();
}

Result<void> Head::checkpoint(Checkpoint kind) {
  if (is_in_pause(kind)) return layer_->flush_without_compacting();
  return kind == Checkpoint::kRoutine ? layer_->flush() : layer_->flush_and_compact();
}

Result<void> Head::write_fresh_blocks(const HeadChange& change) {
  File& file = layer_->file();
  if (change.space == Space::kKeepAllocated) TRY(file.reserve(change.zeros));
  const auto write_all = [&]() -> Result<void> {
    for (const HeadChange::Write& write : change.writes) {
      if (write.is_fresh) TRY(file.write(write.offset, write.data));
    }
    return change.zeros.empty() ? change.claim.confirm() : Result<void>{};
  };
  Result<void> written = write_all();
  for (const HeadChange::Write& write : change.writes) {
    if (!written && write.is_fresh) log_if_failed(file.discard(write.blocks()));
  }
  return written;
}

Result<void> Head::overwrite_blocks(const HeadChange& change) {
  for (const HeadChange::Write& write : change.writes) {
    if (!write.is_fresh) TRY(layer_->file().write(write.offset, write.data));
  }
  return {};
}

void Head::update_map(const HeadChange& change) {
  for (const HeadChange::Write& write : change.writes) {
    if (write.is_fresh) layer_->record({write.blocks(), BlockState::kData});
  }
  if (change.zeros.empty()) return;
  layer_->record({change.zeros, BlockState::kZero});
  // The map alone makes it zeros; the hole only gives the space back.
  if (change.space == Space::kRelease) log_if_failed(layer_->file().discard(change.zeros));
}

}  // namespace drover
