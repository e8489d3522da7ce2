#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <memory>
#include <vector>

#include "engine/layer/layer.h"

namespace drover {

// Where a run of a volume's bytes comes from.
struct Piece {
  Range range;
  BlockState state = BlockState::kAbsent;
  File* file = nullptr;  // For kData.
};

// A chain of layers that no longer change, flattened into one sorted list, so a lookup costs the same at any
// depth. A view is immutable and keeps its files open: readers need no lock, whatever the replica does next.
class ChainView {
 public:
  // This view with `layer` on top. Nothing below shows past the layer's end.
  ChainView with_layer(const Layer& layer) const;
  // The same in a time that does not depend on the extents, for a pause. Lookups cost a second search until
  // the view is flattened.
  ChainView with_unflattened_layer(std::shared_ptr<const Layer> layer) const;
  bool is_flat() const { return top_ == nullptr; }
  ChainView flattened() const;
  // The next two follow a merge without reading the maps again. Layers count from the root, without a backing
  // file. In the first, what the layer `from` showed before `end` comes from `to`; it copies no extents.
  ChainView with_blocks_moved(std::size_t from, std::size_t to, std::uint64_t end) const;
  // The files of `merged` take the place of those of `lower` and its child.
  ChainView with_layers_merged(std::size_t lower, const Layer& merged) const;
  // Starts a view from a backing file.
  static ChainView of_backing(const Layer& backing);

  std::uint64_t size() const { return size_; }
  const File* backing() const { return backing_; }
  // Of the disk that the layers lie on. May be null.
  IoAdmission* admission() const { return layers_.empty() ? nullptr : layers_.back()->admission(); }
  // Of a layer's file, counted from the root. Nothing for the backing file.
  std::optional<std::size_t> depth_of(const File* file) const;
  // Null for a file that has none.
  BlockSums* sums_of(const File* file) const { return files_.at(file).sums.get(); }
  // Changes if someone writes to the backing file or to a layer of Longhorn's, which no lock of ours
  // prevents.
  std::string foreign_versions() const;

  // Calls `visitor(Piece)` for pieces that tile `range` in order, until it returns false.
  template <class Visitor>
  bool tile(Range range, Visitor visitor) const {
    if (!top_) return tile_runs(range, visitor);
    bool goes_on = true;
    top_->map.tile(range, [&](Range part, std::optional<BlockState> state) {
      File* file = state == BlockState::kData ? top_->file.get() : nullptr;
      goes_on = state ? visitor(Piece{part, *state, file}) : tile_runs(part, visitor);
      return goes_on;
    });
    return goes_on;
  }

 private:
  struct Run {
    Range range;
    File* file;  // Null for zeros.
  };

  struct Held {
    std::shared_ptr<File> file;
    std::shared_ptr<BlockSums> sums;
    bool is_foreign;
  };

  // Runs of the file `from` are read from `to` before `end`.
  struct Move {
    File* from = nullptr;
    File* to = nullptr;
    std::uint64_t end = 0;
  };

  template <class Visitor>
  bool tile_runs(Range range, Visitor& visitor) const {
    auto run =
        std::ranges::upper_bound(*runs_, range.begin, {}, [](const Run& each) { return each.range.end; });
    while (!range.empty()) {
      Piece piece{range};
      if (run != runs_->end() && run->range.begin <= range.begin) {
        piece = {run->range.clipped_to(range), run->file != nullptr ? BlockState::kData : BlockState::kZero,
                 run->file};
        if (range.begin < moved_.end && piece.file == moved_.from)
          piece = {piece.range.clipped_to({0, moved_.end}), BlockState::kData, moved_.to};
        if (piece.range.end == run->range.end) ++run;
      } else if (run != runs_->end()) {
        piece.range.end = std::min(range.end, run->range.begin);
      }
      if (!visitor(piece)) return false;
      range.begin = piece.range.end;
    }
    return true;
  }

  // Without any runs yet.
  ChainView stacked_with(const Layer& layer) const;
  // With moved_ and top_ applied.
  std::shared_ptr<const std::vector<Run>> settled_runs() const;

  std::shared_ptr<const std::vector<Run>> runs_ = std::make_shared<const std::vector<Run>>();
  Move moved_;
  std::shared_ptr<const Layer> top_;  // The highest layer, if runs_ leave it out.
  std::vector<File*> layers_;
  std::map<const File*, Held> files_;
  const File* backing_ = nullptr;
  std::uint64_t backing_end_ = 0;
  std::uint64_t size_ = 0;
};

}  // namespace drover
