#include "engine/agent/head_service.h"

#include "engine/replica/live_repair.h"
#include "engine/rpc/bounds.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr int kSumsPerPage = 32768;
constexpr int kBoundsPerPage = 32768;
constexpr std::uint64_t kBytesSummedPerStep = 2 * kMiB;
// It makes the block differ from the other members', and reading it then shows the damage.
constexpr std::uint64_t kStandInForLostSum = UINT64_MAX;

class SumsPager {
 public:
  SumsPager(LiveChain& chain, bool whole_chain) : chain_{chain}, whole_chain_{whole_chain} {}

  Result<v1::BlockSumsPage> describe(std::span<const Range> ranges) && {
    for (Range rest : ranges) {
      const Range volume = Range{0, chain_.head_layer().size()}.blocks_touched();
      const std::uint64_t end = rest.end;
      for (rest = rest.clipped_to(volume); !rest.empty(); rest.begin = page_.end()) {
        if (page_.sums_size() >= kSumsPerPage || page_.zeros_size() + page_.data_size() >= kBoundsPerPage)
          return std::move(page_);
        TRY(add(first_piece_of(rest)));
      }
      page_.set_end(end);
    }
    return std::move(page_);
  }

 private:
  Piece first_piece_of(Range range) const {
    const auto [in_head, state] = chain_.head_layer().extents(range, 1).front();
    Piece first{in_head, state, &chain_.head_layer().file()};
    if (state == BlockState::kAbsent && whole_chain_) {
      chain_.below()->tile(in_head, [&first](const Piece& piece) {
        first = piece;
        if (piece.state == BlockState::kAbsent) first.state = BlockState::kZero;
        return false;
      });
    }
    if (first.state == BlockState::kData)
      first.range.end = std::min(first.range.end, first.range.begin + kBytesSummedPerStep);
    return first;
  }

  Result<void> add(const Piece& piece) {
    page_.set_end(piece.range.end);
    if (piece.state == BlockState::kZero) append_bounds(*page_.mutable_zeros(), piece.range);
    if (piece.state != BlockState::kData) return {};
    JournaledHead* const head = piece.file == &chain_.head_layer().file() ? chain_.journaled_head() : nullptr;
    // A resync cannot pass over a block.
    const bool is_for_resync = head != nullptr && !whole_chain_;
    if (is_for_resync && !head->layer().sums().must_have_all()) TRY(head->take_missing_sums(piece.range));
    std::uint64_t offset = piece.range.begin;
    for (std::uint64_t sum : TRY(chain_.sums_of_piece(piece))) {
      const Range block = Range::at(std::exchange(offset, offset + kBlockBytes), kBlockBytes);
      if (sum == kUnknownSum && !is_for_resync) continue;
      if (sum == kUnknownSum) (*page_.mutable_unsettled())[block.begin] = sum = kStandInForLostSum;
      append_bounds(sum == kZeroBlockSum ? *page_.mutable_zeros() : *page_.mutable_data(), block);
      if (sum != kZeroBlockSum) page_.add_sums(sum);
    }
    for (const auto& [at, block] : head == nullptr ? UnsettledBlocks{} : head->unsettled_in(piece.range))
      (*page_.mutable_unsettled())[at] = block.flushed_sum == kZeroBlockSum ? 0 : block.flushed_sum;
    return {};
  }

  LiveChain& chain_;
  const bool whole_chain_;
  v1::BlockSumsPage page_;
};

Result<void> with_journaled_head(Replica& replica, const std::function<Result<void>(JournaledHead&)>& use) {
  return replica.io.with_chain([&use](LiveChain& chain) -> Result<void> {
    JournaledHead* const head = chain.journaled_head();
    return head != nullptr ? use(*head) : fail(ErrorCode::kUnsupported, "the replica is in format 1");
  });
}

}  // namespace

Result<v1::RecentWrites> get_recent_writes(Replica& replica) {
  v1::RecentWrites reply;
  TRY(with_journaled_head(replica, [&reply](JournaledHead& head) {
    const auto [ranges, since] = head.recent_writes();
    for (const Range range : ranges) append_bounds(*reply.mutable_bounds(), range);
    reply.set_since_flush_number(since);
    return Result<void>{};
  }));
  return reply;
}

Result<v1::RecentWritesExpireResponse> expire_recent_writes(Replica& replica,
                                                            const v1::RecentWritesExpireRequest& request) {
  v1::RecentWritesExpireResponse reply;
  const Result<void> expired = with_journaled_head(replica, [&](JournaledHead& head) -> Result<void> {
    reply.set_generation(TRY(head.expire_recent_writes(request.generation(), request.flush_number())));
    return {};
  });
  // Its checkpoint may have met a disk that fails.
  if (!expired && expired.error().code() == ErrorCode::kIo) replica.signals().changes.notify();
  TRY(expired);
  return reply;
}

Result<v1::BlockSumsPage> get_block_sums(Replica& replica, const v1::BlockSumsRequest& request) {
  const std::vector<Range> ranges = TRY(ranges_in_bounds(request.bounds()));
  v1::BlockSumsPage page;
  TRY(replica.io.with_chain([&](LiveChain& chain) -> Result<void> {
    page = TRY(SumsPager{chain, request.whole_chain()}.describe(ranges));
    return {};
  }));
  return page;
}

Result<v1::BlocksRepairResponse> repair_blocks(Replica& replica, const v1::BlocksRepairRequest& request) {
  const LiveRepair repair =
      TRY(repair_live_blocks(replica.layers, {request.begin(), request.end()}, bytes_of(request.data())));
  if (!request.data().empty()) replica.has_failed_a_read = false;
  // The next opening hashes a file that has been written to, so a scrub must find the rest before that.
  if (repair.has_written_backing) replica.set_damage_seen(true);
  v1::BlocksRepairResponse reply;
  reply.set_repaired_blocks(repair.repaired_blocks);
  reply.set_damage(printable(repair.first_damage));
  return reply;
}

}  // namespace drover
