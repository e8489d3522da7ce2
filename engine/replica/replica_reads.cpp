// Reading a snapshot piece by piece, for lazy clones and shallow volumes elsewhere.
#include "engine/replica/replica.h"

namespace drover {
namespace {

// Each holds its layers' files open, and a list of their extents.
constexpr std::size_t kMostViews = 16;

}  // namespace

void Replica::forget_views() {
  const MutexLock lock{views_mutex_};
  views_.clear();
}

Result<void> Replica::check_can_open(std::size_t layers, Headroom headroom) {
  if (check_descriptors_free(layers * kFilesPerLayer, headroom)) return {};
  forget_views();
  return check_descriptors_free(layers * kFilesPerLayer, headroom);
}

Result<std::shared_ptr<const ChainView>> Replica::open_view(const std::string& layer) {
  TRY(check_can_open(directory_.catalog().chain_to(layer).size()));
  return directory_.view_at(layer);
}

// Whatever moves blocks forgets the views, and then waits for those who have passed the gate.
Result<void> Replica::with_view(const std::string& id,
                                const std::function<Result<void>(const ChainView&)>& use) {
  std::optional<IoGate::Pass> pass{std::in_place, io_gate_};
  TRY(serving_);
  MutexLock lock{views_mutex_};
  std::shared_ptr<const ChainView> view = views_.contains(id) ? views_.at(id) : nullptr;
  lock.unlock();
  if (!view) {
    pass.reset();
    const MutexLock changing{change_mutex_};
    TRY(check_changeable());
    const std::string layer = TRY(directory_.catalog().find_snapshot_by_id(id));
    view = layer == directory_.volume().head_parent ? chain_->below() : TRY(open_view(layer));
    pass.emplace(io_gate_);
    const MutexLock adding{views_mutex_};
    if (views_.size() == kMostViews) views_.erase(views_.begin());
    views_[id] = view;
  }
  return use(*view);
}

Result<void> Replica::read_snapshot(const std::string& id, std::span<const Range> ranges, MutableBytes into) {
  return with_view(id, [&](const ChainView& view) -> Result<void> {
    std::vector<Range> of_base;
    for (const Range range : ranges) {
      if (range.end > view.size()) return fail(ErrorCode::kInvalid, "a range lies outside the snapshot");
      view.tile(base_ ? range : Range{}, [&](const Piece& piece) {
        if (piece.file == base_.get()) of_base.push_back(piece.range);
        return true;
      });
    }
    if (base_) {
      TRY(base_->check_writable());
      TRY(base_->prepare(of_base));
    }
    for (const Range range : ranges) {
      TRY(read_view(view, range.begin, into.first(range.length())));
      into = into.subspan(range.length());
    }
    return {};
  });
}

Result<std::vector<Extent>> Replica::map_snapshot(const std::string& id, Backing backing, Range range,
                                                  std::size_t limit) {
  std::vector<Extent> extents;
  TRY(with_view(id, [&](const ChainView& view) -> Result<void> {
    view.tile(range.clipped_to({0, view.size()}), [&](const Piece& piece) {
      // Zeros differ from what is absent only over a backing file.
      const bool is_absent = piece.state == BlockState::kData
                                 ? backing == Backing::kLeaveOut && piece.file == view.backing()
                                 : view.backing() == nullptr;
      const BlockState state = is_absent ? BlockState::kAbsent : piece.state;
      if (!extents.empty() && extents.back().state == state) {
        extents.back().range.end = piece.range.end;
        return true;
      }
      if (extents.size() == limit) return false;
      extents.push_back({piece.range, state});
      return true;
    });
    return {};
  }));
  return extents;
}

}  // namespace drover
