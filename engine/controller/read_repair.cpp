#include "engine/controller/read_repair.h"

#include <algorithm>

#include "engine/device/names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

Result<v1::BlocksRepairResponse> ask_to_repair(const ReplicaLink& member, Range blocks, Bytes data) {
  v1::BlocksRepairRequest order;
  order.set_begin(blocks.begin);
  order.set_end(blocks.end);
  order.set_data(std::string{text_of(data)});
  Result<v1::BlocksRepairResponse> reply = member.client().repair_blocks(member.addressed(std::move(order)));
  // Without an answer it may still be at work, and would undo a write that comes next.
  if (!reply &&
      (reply.error().code() == ErrorCode::kUnavailable || reply.error().code() == ErrorCode::kCancelled))
    member.cut();
  return reply;
}

}  // namespace

IoOutcome ReadRepair::read(Range range, MutableBytes into) {
  const Range blocks = range.blocks_touched().clipped_to({0, replicas_.size()});
  IoOutcome outcome = IoOutcome::applied();
  std::vector<std::byte> buffer(std::min(blocks.length(), kMaxRepairBytes));
  for (std::uint64_t offset = blocks.begin; offset < blocks.end && (outcome || outcome.is_damaged());
       offset += kMaxRepairBytes) {
    const Range part = Range::at(offset, kMaxRepairBytes).clipped_to(blocks);
    const MutableBytes data = MutableBytes{buffer}.first(part.length());
    if (IoOutcome read = read_blocks(part, data); !read) outcome = std::move(read);
    const Range wanted = part.clipped_to(range);
    copy_bytes(data.subspan(wanted.begin - part.begin, wanted.length()),
               into.subspan(wanted.begin - range.begin));
  }
  // However many blocks, one request has met one fault of the disk.
  for (const auto& [url, repaired] : std::exchange(repaired_, {}))
    log_.note_repair(url, repaired.blocks, repaired.where);
  return outcome;
}

IoOutcome ReadRepair::read_blocks(Range blocks, MutableBytes into, bool may_accept) {
  const auto active = replicas_.active();
  TRY(active->health);
  std::vector<Outcome<>> outcomes;
  std::vector<std::byte> spare(into.size());
  bool has_data = false;
  for (const Link& member : active->members) {
    outcomes.push_back({member, member->explain(member->device().run(
                                    {BlockOperation::kRead, blocks, has_data ? spare : into}))});
    has_data |= static_cast<bool>(outcomes.back().result);
  }
  if (has_data) {
    for (const auto& [member, result] : outcomes) {
      if (result.is_damaged() || member == suspect_) repair(member, blocks, into);
      if (result.is_unknown()) TRY(replicas_.drop(member, result.error()));
    }
    return IoOutcome::applied();
  }
  if (std::ranges::none_of(outcomes, &IoOutcome::is_damaged, &Outcome<>::result) ||
      blocks.length() <= kBlockBytes)
    return give_up(outcomes, blocks, into, may_accept);
  // Each member may have other blocks whole.
  const std::uint64_t half = round_up(blocks.length() / 2, kBlockBytes);
  IoOutcome front = read_blocks({blocks.begin, blocks.begin + half}, into.first(half));
  if (!front && !front.is_damaged()) return front;
  IoOutcome back = read_blocks({blocks.begin + half, blocks.end}, into.subspan(half));
  return back ? std::move(front) : std::move(back);
}

// One that cannot take the repair stays, since its reads are checked and it may have other blocks that the
// rest lack.
void ReadRepair::repair(const Link& member, Range blocks, Bytes data) {
  const auto reply = ask_to_repair(*member, blocks, data);
  if (member->is_lost() || (reply && reply->repaired_blocks() == 0)) return;
  Repaired& repaired = repaired_[member->url()];
  if (repaired.where.empty())
    repaired.where = reply ? reply->damage()
                           : fmt::format("the repair at {} has failed: {}", blocks.begin,
                                         printable(reply.error().message()));
  if (!reply) return;
  repaired.blocks += reply->repaired_blocks();
  if (member == suspect_) repaired_on_suspect_ += reply->repaired_blocks();
}

IoOutcome ReadRepair::give_up(const std::vector<Outcome<>>& outcomes, Range block, MutableBytes into,
                              bool may_accept) {
  // A member that has not said that its block is damaged may yet serve it.
  if (const auto waiting =
          std::ranges::find_if(outcomes, &IoOutcome::is_waiting_for_source, &Outcome<>::result);
      waiting != outcomes.end())
    return waiting->result;
  if (const auto other = std::ranges::find_if_not(outcomes, &IoOutcome::is_damaged, &Outcome<>::result);
      other != outcomes.end())
    return other->result;
  std::string where;
  for (const auto& [member, result] : outcomes) {
    const auto reply = ask_to_repair(*member, block, {});
    if (reply && reply->repaired_blocks() > 0 && may_accept) {
      repaired_[member->url()] = {1, reply->damage()};
      if (member == suspect_) ++repaired_on_suspect_;
      return read_blocks(block, into, false);
    }
    if (reply && where.empty()) where = reply->damage();
  }
  const Error loss = fail(ErrorCode::kIo, "no replica has the block at {} whole{}{}", block.begin,
                          where.empty() ? "" : ": ", where);
  log_.note_loss(1, loss.message());
  return IoOutcome::damaged(loss);
}

}  // namespace drover
