#include "sparse/transfer/planner.h"

namespace drover {

Planner::Planner(Source& source, BatchLimits limits, std::stop_token stop)
    : source_{source}, size_{source.offer().size}, limits_{limits}, stop_{std::move(stop)} {
  CHECK(limits.data_bytes >= kBlockBytes && limits.span >= kBlockBytes);
}

Result<Interval> Planner::peek() {
  if (stop_.stop_requested()) return cancelled();
  if (page_index_ == page_.size()) {
    page_ = TRY(source_.layout(offset_, stop_));
    page_index_ = 0;
    if (page_.empty())
      return fail(ErrorCode::kInvalid, "the source's layout stops at {} of {}", offset_, size_);
  }
  const Range range = page_[page_index_].range;
  if (range.begin != offset_ || range.empty() || range.end > size_ ||
      (range.end % kBlockBytes != 0 && range.end != size_)) {
    return fail(ErrorCode::kInvalid, "the source's layout has the interval {}..{} where one from {} is due",
                range.begin, range.end, offset_);
  }
  return page_[page_index_];
}

void Planner::consume(Interval piece) {
  offset_ = page_[page_index_].range.begin = piece.range.end;
  if (page_[page_index_].range.empty()) ++page_index_;
  if (piece.kind == IntervalKind::kData) data_done_ += piece.range.length();
}

Result<void> Planner::skip_to(std::uint64_t offset) {
  while (offset_ < offset) {
    Interval piece = TRY(peek());
    piece.range.end = std::min(piece.range.end, offset);
    consume(piece);
  }
  return {};
}

Result<void> Planner::skip_empty_spans() {
  if (offset_ == size_) return {};
  const Interval next = TRY(peek());
  return next.kind == IntervalKind::kData ? Result<void>{}
                                          : skip_to(round_down(next.range.end, limits_.span));
}

void Planner::follow(std::function<Result<Range>()> next_piece) {
  next_piece_ = std::move(next_piece);
  end_ = offset_;
}

Result<bool> Planner::next(Batch& batch, std::uint64_t most_data) {
  batch = {};
  if (offset_ == end_ && next_piece_) {
    const Range piece = TRY(next_piece_());
    if (piece.begin != offset_) page_index_ = page_.size();
    offset_ = piece.begin;
    end_ = piece.end;
  }
  const std::uint64_t span_end = std::min(end_, offset_ + limits_.span);
  std::uint64_t room = std::min(limits_.data_bytes, most_data);
  while (offset_ < span_end && room > 0 && batch.intervals.size() < kMaxIntervals) {
    Interval piece = TRY(peek());
    piece.range.end = std::min(piece.range.end, span_end);
    if (piece.kind == IntervalKind::kData) {
      piece.range.end = std::min(piece.range.end, offset_ + room);
      room -= piece.range.length();
    }
    append_interval(batch.intervals, piece);
    consume(piece);
  }
  batch.data_done = data_done_;
  return !batch.intervals.empty();
}

}  // namespace drover
