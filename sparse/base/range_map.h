#pragma once

#include <absl/container/btree_map.h>

#include <cstdint>
#include <optional>

#include "sparse/base/range.h"

namespace drover {

// Gives values to ranges of bytes. Neighbours with equal values merge, so memory follows the number of
// extents: about 30 bytes each.
template <class Value>
class RangeMap {
 public:
  std::size_t size() const { return entries_.size(); }
  bool empty() const { return entries_.empty(); }

  void assign(Range range, Value value) {
    if (range.empty()) return;
    erase(range);
    auto next = entries_.lower_bound(range.end);
    if (next != entries_.begin()) {
      if (const auto previous = std::prev(next);
          previous->first == range.begin && previous->second.value == value) {
        range.begin = previous->second.begin;
        next = entries_.erase(previous);
      }
    }
    if (next != entries_.end() && next->second.begin == range.end && next->second.value == value) {
      next->second.begin = range.begin;
    } else {
      entries_.emplace_hint(next, range.end, Entry{range.begin, value});
    }
  }

  void erase(Range range) {
    if (range.empty()) return;
    auto entry = entries_.upper_bound(range.begin);
    if (entry != entries_.end() && entry->second.begin < range.begin) {
      const Entry kept = entry->second;
      entry->second.begin = range.begin;
      entry = std::next(entries_.emplace_hint(entry, range.begin, kept));
    }
    while (entry != entries_.end() && entry->first <= range.end) entry = entries_.erase(entry);
    if (entry != entries_.end() && entry->second.begin < range.end) entry->second.begin = range.end;
  }

  // Calls `visitor(Range, std::optional<Value>)` for pieces that tile `range` in order, gaps included,
  // until it returns false.
  template <class Visitor>
  void tile(Range range, Visitor visitor) const {
    for (auto entry = entries_.upper_bound(range.begin); !range.empty();) {
      Range piece = range;
      std::optional<Value> value;
      if (entry != entries_.end() && entry->second.begin <= range.begin) {
        piece.end = std::min(range.end, entry->first);
        value = (entry++)->second.value;
      } else if (entry != entries_.end()) {
        piece.end = std::min(range.end, entry->second.begin);
      }
      if (!visitor(piece, value)) return;
      range.begin = piece.end;
    }
  }

  // Calls `visitor(Range, Value)` for every extent, in order.
  template <class Visitor>
  void for_each(Visitor visitor) const {
    for (const auto& [end, entry] : entries_) visitor(Range{entry.begin, end}, entry.value);
  }

  // The end of the run that has `value` and includes `offset`; `offset` itself if there is none.
  std::uint64_t end_of_run(std::uint64_t offset, Value value) const {
    const auto entry = entries_.upper_bound(offset);
    const bool inside = entry != entries_.end() && entry->second.begin <= offset;
    return inside && entry->second.value == value ? entry->first : offset;
  }

 private:
  struct Entry {
    std::uint64_t begin;
    Value value;
  };
  // Keyed by end, so that upper_bound finds the first extent that reaches past an offset.
  absl::btree_map<std::uint64_t, Entry> entries_;
};

}  // namespace drover
