#include "engine/layer/chain_source.h"

#include <map>

#include "sparse/base/hash.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

Result<void> verify(const ChainView& view, std::span<const ReadRequest> requests) {
  // By path and not by address, so that the order of the reads is the same in every run.
  const auto by_path = [](const File* left, const File* right) {
    return std::tie(left->path(), left) < std::tie(right->path(), right);
  };
  std::map<const File*, std::vector<BlockSum>, decltype(by_path)> by_layer;
  for (const auto& [file, offset, data] : requests) {
    if (view.sums_of(file) == nullptr) continue;
    std::ranges::copy(sums_of(std::array{Range::at(offset, data.size())}, data),
                      std::back_inserter(by_layer[file]));
  }
  for (const auto& [file, sums] : by_layer) TRY(view.sums_of(file)->verify(sums, file->path()));
  return {};
}

class ChainSource final : public Source {
 public:
  ChainSource(std::shared_ptr<const ChainView> view, ChainSelection selection, std::string identity)
      : view_{std::move(view)},
        selection_{std::move(selection)},
        offer_{view_->size(), 0, std::move(identity)},
        foreign_versions_{view_->foreign_versions()} {
    for (const Range range : selection_.only.value_or(std::vector<Range>{})) only_.assign(range, true);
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
    TRY(unreadable_as_damaged(queue.read(requests)));
    TRY(check_not_voided());
    return verify(*view_, requests);
  }

  // From the sums of the blocks, which merges, rebuilds and clones leave as they are.
  Result<std::uint64_t> fingerprint(std::span<const Range> ranges) override {
    std::vector<Piece> pieces;
    for (const Range range : ranges) {
      view_->tile(range,
                  [&pieces](const Piece& piece) { return pieces.emplace_back(piece).file != nullptr; });
    }
    ByteWriter known;
    for (const Piece& piece : pieces) {
      std::vector<BlockSum> blocks;
      for (const Range block : cut_at_multiples({&piece.range, 1}, kBlockBytes))
        blocks.push_back({block.begin});
      const std::vector<std::uint64_t> sums = TRY(stored_sums(piece.file, blocks));
      for (std::size_t index = 0; index < sums.size(); ++index) {
        if (sums[index] == kUnknownSum) return kUnknownFingerprint;
        if (sums[index] != kZeroBlockSum) known.put(blocks[index].offset).put(sums[index]);
      }
    }
    TRY(check_not_voided());
    return known.text().empty() ? kZerosFingerprint
                                : std::max(checksum64(known.bytes()), kZerosFingerprint + 1);
  }

  std::uint64_t largest_batch() const override {
    const IoAdmission* admission = view_->admission();
    return admission != nullptr ? admission->largest_batch() : kMaxContentBytes;
  }

  Result<void> check_unchanged() override {
    if (view_->foreign_versions() == foreign_versions_) return {};
    return fail(ErrorCode::kRefused,
                "a layer or the backing file changed while it was being read; stop its writer");
  }

 private:
  Result<void> check_not_voided() const {
    if (!selection_.voided.stop_requested()) return {};
    return fail(ErrorCode::kUnavailable, "the replica has let go of its layers");
  }

  Result<std::vector<std::uint64_t>> stored_sums(const File* file, std::span<const BlockSum> blocks) const {
    if (file == view_->backing() && !selection_.backing_digest.empty())
      return std::vector<std::uint64_t>(blocks.size(), checksum64(bytes_of(selection_.backing_digest)));
    BlockSums* const sums = view_->sums_of(file);
    return sums != nullptr ? sums->load(blocks) : std::vector<std::uint64_t>(blocks.size(), kUnknownSum);
  }

  template <class Visitor>
  void tile(Range range, Visitor visitor) const {
    const auto tile_view = [&](Range part) {
      return view_->tile(part,
                         [&](const Piece& piece) { return visitor(Interval{piece.range, kind_of(piece)}); });
    };
    if (!selection_.only) return void(tile_view(range));
    only_.tile(range, [&](Range part, std::optional<bool> wanted) {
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

  const std::shared_ptr<const ChainView> view_;
  const ChainSelection selection_;
  RangeMap<bool> only_;
  Offer offer_;
  const std::string foreign_versions_;
};

}  // namespace

std::unique_ptr<Source> make_chain_source(std::shared_ptr<const ChainView> view, Backing backing,
                                          const std::string& identity) {
  return make_chain_source(std::move(view), ChainSelection{backing}, identity);
}

std::unique_ptr<Source> make_chain_source(std::shared_ptr<const ChainView> view, ChainSelection selection,
                                          const std::string& identity) {
  const bool leaves_out = selection.backing == Backing::kLeaveOut && view->backing() != nullptr;
  selection.explicit_zeros |= leaves_out;
  return std::make_unique<ChainSource>(
      std::move(view), std::move(selection),
      identity.empty() ? "" : identity + (leaves_out ? "/above-backing" : "/whole"));
}

std::unique_ptr<Source> make_layer_source(const Layer& layer, std::span<const Range> ranges) {
  return make_chain_source(
      std::make_shared<ChainView>(ChainView{}.with_layer(layer)),
      ChainSelection{.explicit_zeros = true, .only = std::vector<Range>{ranges.begin(), ranges.end()}}, "");
}

Result<void> read_view(const ChainView& view, std::uint64_t offset, MutableBytes into) {
  const Range range = Range::at(offset, into.size());
  // Only whole blocks can be checked.
  if (const Range blocks = range.blocks_touched().clipped_to({0, view.size()}); blocks != range) {
    std::vector<std::byte> widened(blocks.length());
    TRY(read_view(view, blocks.begin, widened));
    copy_bytes(Bytes{widened}.subspan(offset - blocks.begin, into.size()), into);
    return {};
  }
  std::vector<ReadRequest> requests;
  view.tile(range, [&](const Piece& piece) {
    const MutableBytes part = into.subspan(piece.range.begin - offset, piece.range.length());
    piece.state == BlockState::kData ? requests.push_back({piece.file, piece.range.begin, part})
                                     : fill_with_zeros(part);
    return true;
  });
  for (const auto& [file, at, part] : requests) TRY(unreadable_as_damaged(file->read(at, part)));
  return verify(view, requests);
}

}  // namespace drover
