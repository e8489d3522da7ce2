#pragma once

#include <optional>
#include <span>

#include "engine/head/journal_record.h"

namespace drover {

// The changes that a head's file has taken since the last flush, as the journal record that would make them
// durable. Few of them are kept whole, so that the flush syncs only the journal. Of more it keeps the sums,
// and the flush syncs the head's file first. Of still more it keeps nothing, and the flush is a checkpoint.
class Backlog {
 public:
  // `data` is whole blocks, but for the last of a layer.
  void add_data(std::uint64_t offset, Bytes data, std::span<const std::uint64_t> sums);
  void add_zeros(Range blocks);
  // For after a flush or a checkpoint that has failed, and had taken the backlog.
  void overflow();

  bool is_empty() const { return record_ && record_->entries.empty(); }
  bool needs_data_sync() const { return needs_data_sync_; }
  // Nothing if it has overflowed.
  std::optional<JournalRecord> into_record() && { return std::move(record_); }

 private:
  std::optional<JournalRecord> record_{std::in_place};
  bool needs_data_sync_ = false;
};

// Appends blocks and their sums, and pads a short last one.
void add_data_entry(JournalRecord& record, std::uint64_t offset, Bytes data,
                    std::span<const std::uint64_t> sums);

}  // namespace drover
