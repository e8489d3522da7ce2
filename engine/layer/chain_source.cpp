#include "engine/layer/chain_source.h"

namespace drover {
namespace {

class ChainSource final : public Source {
 public:
  ChainSource(std::shared_ptr<const ChainView> view, Backing backing, const std::string& identity)
      : view_{std::move(view)}, left_out_{backing == Backing::kLeaveOut ? view_->backing() : nullptr} {
    offer_.size = view_->size();
    if (!identity.empty()) offer_.identity = identity + (left_out_ != nullptr ? "/above-backing" : "/whole");
    view_->tile({0, offer_.size}, [this](const Piece& piece) {
      if (kind_of(piece) == IntervalKind::kData) offer_.data_bytes += piece.range.length();
      return true;
    });
  }

  Offer offer() const override { return offer_; }

  Result<std::vector<Interval>> layout(std::uint64_t from, const std::stop_token& stop) override {
    if (stop.stop_requested()) return cancelled();
    std::vector<Interval> page;
    view_->tile({from, offer_.size}, [&](const Piece& piece) {
      append_interval(page, {piece.range, kind_of(piece)});
      return page.size() < kLayoutPageIntervals;
    });
    return page;
  }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& queue) override {
    std::vector<ReadRequest> requests;
    for (const Range range : ranges) {
      view_->tile(range, [&](const Piece& piece) {
        CHECK(piece.state == BlockState::kData);
        requests.push_back({piece.file, piece.range.begin, into.first(piece.range.length())});
        into = into.subspan(piece.range.length());
        return true;
      });
    }
    return queue.read(requests);
  }

 private:
  IntervalKind kind_of(const Piece& piece) const {
    if (piece.state == BlockState::kData && piece.file != left_out_) return IntervalKind::kData;
    return piece.state == BlockState::kZero && left_out_ != nullptr ? IntervalKind::kZero
                                                                    : IntervalKind::kHole;
  }

  const std::shared_ptr<const ChainView> view_;
  const File* const left_out_;
  Offer offer_;
};

}  // namespace

std::unique_ptr<Source> make_chain_source(std::shared_ptr<const ChainView> view, Backing backing,
                                          const std::string& identity) {
  return std::make_unique<ChainSource>(std::move(view), backing, identity);
}

}  // namespace drover
