#include "engine/replica/live_repair.h"

#include <algorithm>

#include "engine/replica/file_names.h"
#include "sparse/base/aligned_buffer.h"
#include "sparse/base/log.h"
#include "sparse/base/size.h"
#include "sparse/disk/descriptors.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

struct DamagedBlock {
  Piece piece;
  Error cause;
};

// The page cache may have a block whole that the disk has not, and the other way round.
Result<void> read_both_ways(LiveChain& chain, const Piece& piece, MutableBytes buffer) {
  TRY(chain.read_piece(piece, buffer.first(piece.range.length()), ReadFrom::kDisk));
  return chain.read_piece(piece, buffer.first(piece.range.length()), ReadFrom::kAnywhere);
}

// `range` is whole blocks, or ends with the volume, and fits in `buffer`.
Result<std::vector<DamagedBlock>> find_damaged_blocks(LiveChain& chain, Range range, MutableBytes buffer) {
  const RangeLocks::Guard guard{chain.head().changing, range.blocks_touched()};
  std::vector<Piece> pieces;
  chain.for_each_piece(range, [&pieces](const Piece& piece) {
    if (piece.state == BlockState::kData) pieces.push_back(piece);
    return true;
  });
  std::vector<DamagedBlock> damaged;
  for (const Piece& piece : pieces) {
    chain.forget_sums(piece);
    if (read_both_ways(chain, piece, buffer)) continue;
    for (const Range block : cut_at_multiples({&piece.range, 1}, kBlockBytes)) {
      const Piece one{block, piece.state, piece.file};
      const Result<void> read = read_both_ways(chain, one, buffer);
      if (read) continue;
      if (read.error().code() != ErrorCode::kCorrupt && read.error().code() != ErrorCode::kIo)
        return read.error();
      damaged.push_back({one, read.error()});
    }
  }
  return damaged;
}

// Nothing unless the block can be read, and only its sum is missing.
std::optional<std::string> block_without_sum(LiveChain& chain, const Piece& block) {
  std::string content(block.range.length(), '\0');
  const Result<std::vector<std::uint64_t>> sums = chain.sums_of_piece(block);
  if (!sums || sums->front() != kUnknownSum ||
      !block.file->read(block.range.begin, mutable_bytes_of(content)))
    return std::nullopt;
  return content;
}

// Opens the files beneath the head for writing. Other directories that share one want the same bytes there.
class SealedFiles {
 public:
  Result<void> rewrite(LayerStore& store, const Piece& block, Bytes data) REQUIRES(store.mutex) {
    Layer& layer = opened_[path_of(store, block.file)];
    if (!layer.file) {
      const ChainView& below = *store.chain().below();
      const std::string path = path_of(store, block.file);
      const std::string sums_path =
          block.file == below.backing() ? store.directory().path_of(kBackingSumsFile) : sums_path_of(path);
      layer = {.file = TRY(store.fs().open(path, OpenMode::kWrite)),
               .sums = TRY(BlockSums::open(store.fs(), sums_path, OpenMode::kWrite))};
      layer.size = TRY(layer.file->info()).size;
    }
    const std::uint64_t offset = block.range.begin;
    TRY(layer.file->write(offset, data.first(block.range.clipped_to({0, layer.size}).length())));
    if (layer.sums) TRY(layer.sums->store(std::array{BlockSum{offset, sum_of_block(offset, data)}}));
    store.chain().forget_sums(block);
    return {};
  }

  Result<void> sync() const {
    for (const auto& [path, layer] : opened_) {
      TRY(layer.file->sync());
      if (layer.sums) TRY(layer.sums->sync());
    }
    return {};
  }

 private:
  // An open file keeps the path by which it was opened, and a layer may have been renamed since.
  static std::string path_of(LayerStore& store, const File* file) REQUIRES(store.mutex) {
    const std::optional<std::size_t> depth = store.chain().below()->depth_of(file);
    if (!depth) return store.directory().backing().raw_path;
    return store.directory().path_of(store.tree().chain_to(store.volume().head_parent).at(*depth));
  }

  std::map<std::string, Layer> opened_;
};

}  // namespace

// The store's lock keeps the chain, and the layer that each block lies in, as they are.
Result<LiveRepair> repair_live_blocks(LayerStore& store, Range range, Bytes data) {
  const SpareDescriptors spares;
  const MutexLock lock{store.mutex};
  TRY(store.check_changeable());
  if (range.empty() || range != range.blocks_touched().clipped_to({0, store.io.size()}) ||
      range.length() > kMaxRepairBytes || (!data.empty() && data.size() != range.length()))
    return fail(ErrorCode::kInvalid, "a repair takes whole blocks of the volume, up to {}",
                format_size(kMaxRepairBytes));
  LiveChain& chain = store.chain();
  const AlignedBuffer buffer{kMaxRepairBytes};
  SealedFiles sealed;
  LiveRepair repair;
  bool has_written_head = false;
  for (const auto& [block, cause] : TRY(find_damaged_blocks(chain, range, buffer.bytes()))) {
    if (repair.first_damage.empty()) repair.first_damage = cause.message();
    const std::optional<std::string> content =
        data.empty()
            ? block_without_sum(chain, block)
            : std::string{text_of(data.subspan(block.range.begin - range.begin, block.range.length()))};
    if (!content) continue;
    const bool is_in_head = block.file == &chain.head_layer().file();
    TRY(is_in_head ? store.io.write(block.range.begin, bytes_of(*content)).result()
                   : sealed.rewrite(store, block, bytes_of(*content)));
    has_written_head |= is_in_head;
    repair.has_written_backing |= block.file == chain.below()->backing();
    ++repair.repaired_blocks;
  }
  TRY(sealed.sync());
  if (has_written_head) TRY(store.io.flush());
  if (repair.repaired_blocks > 0)
    log_warning("repaired {} blocks: {}", repair.repaired_blocks, repair.first_damage);
  return repair;
}

Result<HeadCheck> check_head(IoPath& io, Range range, const std::stop_token& stop) {
  const AlignedBuffer buffer{kMaxRepairBytes};
  HeadCheck check;
  while (!range.empty()) {
    if (stop.stop_requested()) return cancelled();
    TRY(io.with_chain([&](LiveChain& chain) -> Result<void> {
      WritableLayer& head = chain.head_layer();
      range = range.clipped_to({0, head.size()});
      if (range.empty()) return {};
      auto [part, state] = head.extents(range, 1).front();
      if (state == BlockState::kData)
        part.end = std::min(part.end,
                            part.begin + std::min(kMaxRepairBytes, head.file().admission()->largest_batch()));
      range.begin = part.end;
      if (state != BlockState::kData) return {};
      check.checked_bytes += part.length();
      // The read below reports a page that cannot be loaded.
      if (JournaledHead* journaled = chain.journaled_head())
        std::ignore = journaled->repair_stored_sums(part);
      if (chain.read_piece({part, state, &head.file()}, buffer.bytes().first(part.length()), ReadFrom::kDisk))
        return {};
      for (const DamagedBlock& block : TRY(find_damaged_blocks(chain, part, buffer.bytes()))) {
        const Range at = block.piece.range;
        const bool follows = !check.damaged.empty() && check.damaged.back().end == at.begin;
        follows ? void(check.damaged.back().end = at.end) : check.damaged.push_back(at);
      }
      return {};
    }));
  }
  return check;
}

}  // namespace drover
