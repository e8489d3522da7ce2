#include "engine/layer/chain_source.h"

#include <map>

namespace drover {
namespace {

struct Selection {
  Backing backing = Backing::kTakeIn;
  // Whether zeros must stay apart from holes, because something lies below at the receiver.
  bool explicit_zeros = false;
  // If present, everything else is kSame.
  std::optional<RangeMap<bool>> only;
};

class ChainSource final : public Source {
 public:
  ChainSource(std::shared_ptr<const ChainView> view, Selection selection, std::string identity)
      : view_{std::move(view)},
        selection_{std::move(selection)},
        offer_{view_->size(), 0, std::move(identity)},
        foreign_versions_{view_->foreign_versions()} {
    tile({0, offer_.size}, [this](Interval interval) {
      if (interval.kind == IntervalKind::kData) offer_.data_bytes += interval.range.length();
      return true;
    });
  }

  Offer offer() const override { return offer_; }

  Result<std::vector<Interval>> layout(std::uint64_t from, const std::stop_token& stop) override {
    if (stop.stop_requested()) return cancelled();
    std::vector<Interval> page;
    tile({from, offer_.size}, [&page](Interval interval) {
      append_interval(page, interval);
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
    TRY(queue.read(requests));
    return verify(requests);
  }

  Result<void> check_unchanged() override {
    if (view_->foreign_versions() == foreign_versions_) return {};
    return fail(ErrorCode::kRefused,
                "a layer or the backing file changed while it was being read; stop its writer");
  }

 private:
  template <class Visitor>
  void tile(Range range, Visitor visitor) const {
    const auto tile_view = [&](Range part) {
      return view_->tile(part,
                         [&](const Piece& piece) { return visitor(Interval{piece.range, kind_of(piece)}); });
    };
    if (!selection_.only) return void(tile_view(range));
    selection_.only->tile(range, [&](Range part, std::optional<bool> wanted) {
      return wanted ? tile_view(part) : visitor(Interval{part, IntervalKind::kSame});
    });
  }

  IntervalKind kind_of(const Piece& piece) const {
    if (piece.state != BlockState::kData) {
      return piece.state == BlockState::kZero && selection_.explicit_zeros ? IntervalKind::kZero
                                                                           : IntervalKind::kHole;
    }
    const bool left_out = selection_.backing == Backing::kLeaveOut && piece.file == view_->backing();
    return left_out ? IntervalKind::kHole : IntervalKind::kData;
  }

  Result<void> verify(std::span<const ReadRequest> requests) const {
    std::map<const File*, std::vector<BlockSum>> by_layer;
    for (const auto& [file, offset, data] : requests) {
      if (view_->sums_of(file) == nullptr) continue;
      std::ranges::copy(sums_of(std::array{Range::at(offset, data.size())}, data),
                        std::back_inserter(by_layer[file]));
    }
    for (const auto& [file, sums] : by_layer) TRY(view_->sums_of(file)->verify(sums, file->path()));
    return {};
  }

  const std::shared_ptr<const ChainView> view_;
  const Selection selection_;
  Offer offer_;
  const std::string foreign_versions_;
};

}  // namespace

std::unique_ptr<Source> make_chain_source(std::shared_ptr<const ChainView> view, Backing backing,
                                          const std::string& identity) {
  const bool leaves_out = backing == Backing::kLeaveOut && view->backing() != nullptr;
  return std::make_unique<ChainSource>(
      std::move(view), Selection{backing, leaves_out},
      identity.empty() ? "" : identity + (leaves_out ? "/above-backing" : "/whole"));
}

std::unique_ptr<Source> make_layer_source(const Layer& layer, std::span<const Range> ranges) {
  RangeMap<bool> only;
  for (const Range range : ranges) only.assign(range, true);
  return std::make_unique<ChainSource>(std::make_shared<ChainView>(ChainView{}.with_layer(layer)),
                                       Selection{.explicit_zeros = true, .only = std::move(only)}, "");
}

}  // namespace drover
