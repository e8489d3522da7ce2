#include "engine/frontend/replay_log.h"

#include <algorithm>

#include "sparse/base/range_map.h"

namespace drover {
namespace {

constexpr std::uint64_t kEntryOverheadBytes = 256;

bool needs_copy(const BlockRequest& change) {
  return change.operation == BlockOperation::kWrite && !change.durable;
}

}  // namespace

ReplayLog::Entry ReplayLog::entry_for(const BlockRequest& change) {
  Entry entry{change, needs_copy(change) ? allocate_payload(change.data.size()) : Payload{}};
  std::ranges::copy(change.data.first(entry.copy.data.size()), entry.copy.data.begin());
  entry.change.data = entry.copy.data;
  entry.change.layout = nullptr;
  return entry;
}

std::uint64_t ReplayLog::cost_of(const BlockRequest& change) {
  return kEntryOverheadBytes + (needs_copy(change) ? change.data.size() : 0);
}

void ReplayLog::append(Entry entry) {
  if (entry.change.durable && entries_.empty()) return;
  bytes_ += cost_of(entry.change);
  entries_.push_back(std::move(entry));
}

void ReplayLog::discard_before(std::uint64_t position) {
  for (; !entries_.empty() && (first_ < position || entries_.front().change.durable); ++first_) {
    bytes_ -= cost_of(entries_.front().change);
    recycle_payload(std::move(entries_.front().copy));
    entries_.pop_front();
  }
}

std::vector<BlockRequest> ReplayLog::net_changes() const {
  RangeMap<const BlockRequest*> latest;
  for (const Entry& entry : entries_)
    entry.change.durable ? latest.erase(entry.change.range)
                         : latest.assign(entry.change.range, &entry.change);
  std::vector<BlockRequest> pieces;
  latest.for_each([&pieces](Range range, const BlockRequest* change) {
    BlockRequest& piece = pieces.emplace_back(*change);
    piece.range = range;
    if (needs_copy(piece)) piece.data = piece.data.subspan(range.begin - change->range.begin, range.length());
  });
  return pieces;
}

}  // namespace drover
