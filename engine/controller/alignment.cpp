#include "engine/controller/alignment.h"

#include <algorithm>

#include "engine/controller/head_resync.h"
#include "engine/membership/block_choice.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

std::size_t count_sound(const std::vector<ResyncMember>& members) {
  return std::ranges::count_if(members,
                               [](const ResyncMember& each) { return static_cast<bool>(each.outcome); });
}

// Puts a sound member that has every write which must be kept in the first one's place, if there is one.
bool replace_first(std::vector<ResyncMember>& members, bool needs_unflushed_writes) {
  std::vector<std::uint64_t> flush_numbers;
  flush_numbers.reserve(members.size());
  for (const ResyncMember& member : members) flush_numbers.push_back(member.info.flush_number());
  const auto next = std::ranges::find_if(members, [&](const ResyncMember& each) {
    return each.outcome &&
           (each.info.has_flushed_since_start() ||
            (!needs_unflushed_writes && most_have_no_later_flush(flush_numbers, each.info.flush_number())));
  });
  if (next == members.end()) return false;
  std::rotate(members.begin(), next, next + 1);
  return true;
}

// A member that fails is left out, and the rest start again.
Result<void> resync_sound_heads(std::vector<ResyncMember>& members, bool needs_unflushed_writes,
                                const std::stop_token& stop) {
  for (;;) {
    const std::size_t sound = count_sound(members);
    Result<void> resynced = resync_heads(members, stop);
    if (!members.front().outcome && !replace_first(members, needs_unflushed_writes))
      return members.front().outcome;
    if (resynced || count_sound(members) == sound) return resynced;
  }
}

Result<std::uint64_t> resync(std::vector<ResyncMember>& members, bool needs_unflushed_writes,
                             const std::stop_token& stop) {
  for (ResyncMember& member : members) member.info = TRY(member.link->info());
  TRY(resync_trees(members, needs_unflushed_writes));
  if (const Result<void> heads = resync_sound_heads(members, needs_unflushed_writes, stop); !heads) {
    // No sound member is taken apart for one whose disk has just failed.
    if (!members.front().outcome && heads.error().code() != ErrorCode::kNoSpace && count_sound(members) > 0)
      return heads.error();
    // The first holds every flushed write all the same, and the others can be rebuilt from it.
    for (ResyncMember& member : members) member.outcome = heads;
    members.front().outcome = {};
  }
  return members.front().info.size();
}

}  // namespace

membership::Aligned align_members(const membership::Align& action, const std::vector<Link>& members,
                                  FlushNumbers& flush_numbers, const std::stop_token& stop) {
  std::vector<ResyncMember> states;
  states.reserve(members.size());
  for (const Link& link : members) states.push_back({link});
  membership::Aligned aligned;
  if (action.needs_resync) {
    const Result<std::uint64_t> size = resync(states, action.needs_unflushed_writes, stop);
    // Another election costs less than a rebuild, and takes no copy apart.
    if (stop.stop_requested()) return {.outcome = cancelled()};
    if (!size || std::ranges::any_of(members, &ReplicaLink::is_lost))
      return {.outcome = Error{ErrorCode::kUnavailable,
                               "resync: " + (size ? connection_loss() : size.error()).message()}};
    aligned.size = *size;
  }
  std::vector<Link> kept;
  for (const ResyncMember& state : states) {
    state.outcome
        ? kept.push_back(state.link)
        : aligned.failures.push_back({state.link->member().connection, state.outcome.error().message()});
  }
  const BlockRequest flush{.operation = BlockOperation::kFlush, .flush_number = flush_numbers.next()};
  for (const auto& [link, flushed] : on_each(kept, [&](const ReplicaLink& member) {
         // A replica without room for the journal serves in format 1, and is asked again at the next start.
         if (action.upgrades)
           log_if_failed(
               member.client(stop).upgrade(member.attachment()).while_doing("upgrade " + member.url()));
         return member.device().run(flush);
       })) {
    aligned.has_unflushed_writes |= flushed.is_rejected();
    if (flushed.is_unknown())
      aligned.outcome =
          Error{ErrorCode::kUnavailable, fmt::format("flush {}: {}", link->url(), flushed.error().message())};
  }
  if (aligned.outcome && !aligned.has_unflushed_writes) flush_numbers.note_completed(flush.flush_number);
  return aligned;
}

}  // namespace drover
