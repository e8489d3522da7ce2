#include "engine/controller/head_resync.h"

#include <algorithm>

#include "engine/controller/block_comparison.h"
#include "engine/rpc/bounds.h"
#include "sparse/base/log.h"
#include "sparse/base/range_map.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr std::uint64_t kLargestResyncCopy = kMiB;
constexpr std::uint64_t kLargestResyncZeroing = kGiB;
constexpr std::size_t kResyncCopiesAtOnce = 16;

class HeadResync {
 public:
  explicit HeadResync(std::vector<ResyncMember>& all) : size_{all.front().info.size()} {
    for (ResyncMember& member : all) {
      if (!member.outcome) continue;
      members_.push_back(&member);
      links_.push_back(member.link);
      flush_numbers_.push_back(member.info.flush_number());
    }
  }

  Result<void> run(const std::stop_token& stop) {
    if (links_.size() < 2) return {};
    const std::vector<Range> ranges = TRY(ranges_in_doubt(stop));
    TRY(compare_blocks(links_, ranges, Compared::kHeads, std::bind_front(&HeadResync::copy_all, this), stop,
                       std::bind_front(&HeadResync::blame, this)));
    log_info("resynced {} replicas: {} differed", links_.size(), format_size(copied_bytes_));
    return {};
  }

 private:
  // Neighbouring differences that go from one member to the same others.
  struct Copy {
    Range range;
    std::size_t source = 0;
    bool is_zeros = false;
    std::vector<std::size_t> targets;
    std::span<const BlockDifference> parts;
  };

  Error blame(const Link& link, const Error& error) {
    const MutexLock lock{mutex_};
    (*std::ranges::find(members_, link, &ResyncMember::link))->outcome = error;
    return error;
  }

  Result<std::vector<Range>> ranges_in_doubt(const std::stop_token& stop) {
    const Range whole = Range{0, size_}.blocks_touched();
    RangeMap<bool> doubted;
    for (const auto& [link, reply] : on_each(links_, [&stop](const ReplicaLink& member) {
           return member.client(stop).recent_writes(member.attachment());
         })) {
      if (!reply) return blame(link, reply.error());
      const v1::RecentWrites& recent = *reply;
      // A member has lost flushes from before what this one remembers, or has missed a revert.
      if (recent.since_flush_number() > std::ranges::min(flush_numbers_)) return std::vector{whole};
      for (const Range range : TRY(ranges_in_bounds(recent.bounds())))
        doubted.assign(range.clipped_to(whole), true);
    }
    std::vector<Range> ranges;
    doubted.for_each([&ranges](Range range, bool /*is_doubted*/) { ranges.push_back(range); });
    return ranges;
  }

  std::vector<std::size_t> sources_for(const BlockDifference& difference) const {
    return rank_versions(difference.versions, flush_numbers_,
                         members_.front()->info.has_flushed_since_start());
  }

  static Copy copy_from(std::size_t source, const BlockDifference& difference) {
    const std::uint64_t sum = difference.versions[source].value_or(BlockVersion{}).sum;
    Copy copy{difference.range, source, sum == 0, {}, {&difference, 1}};
    for (std::size_t member = 0; member < difference.versions.size(); ++member) {
      const auto& version = difference.versions[member];
      if (!version || version->sum != sum) copy.targets.push_back(member);
    }
    return copy;
  }

  Result<void> copy_all(const std::vector<BlockDifference>& differences) {
    std::vector<Copy> copies;
    for (const BlockDifference& difference : differences) {
      copied_bytes_ += difference.range.length();
      Copy next = copy_from(sources_for(difference).front(), difference);
      Copy* const last = copies.empty() ? nullptr : &copies.back();
      if (last != nullptr && last->range.end == next.range.begin &&
          last->range.length() < kLargestResyncCopy &&
          std::tie(last->source, last->is_zeros, last->targets) ==
              std::tie(next.source, next.is_zeros, next.targets)) {
        last->range.end = next.range.end;
        last->parts = {last->parts.data(), last->parts.size() + 1};
      } else {
        copies.push_back(std::move(next));
      }
    }
    std::atomic<std::size_t> taken = 0;
    const auto work = [&](int /*lane*/) -> Result<void> {
      for (std::size_t index = taken++; index < copies.size(); index = taken++) {
        const IoOutcome copied = carry_out(copies[index]);
        TRY(copied.is_damaged() ? copy_around_damage(copies[index].parts) : copied.result());
      }
      return {};
    };
    for (const Result<void>& outcome :
         in_parallel(std::vector<int>(std::min(copies.size(), kResyncCopiesAtOnce)), work))
      TRY(outcome);
    return {};
  }

  // If no version can be read, a later read finds that out again, and asks the members that have none.
  Result<void> copy_around_damage(std::span<const BlockDifference> differences) {
    for (const BlockDifference& difference : differences) {
      for (const std::size_t source : sources_for(difference)) {
        const IoOutcome copied = carry_out(copy_from(source, difference));
        if (copied.is_damaged()) continue;
        TRY(copied);
        if (flush_numbers_[source] < std::ranges::max(flush_numbers_))
          log_warning(
              "the newest version of the block at {} is damaged, and an earlier flush's takes its place",
              difference.range.begin);
        break;
      }
    }
    return {};
  }

  // Gives the outcome of the read.
  IoOutcome carry_out(const Copy& copy) {
    const Range range = copy.range.clipped_to({0, size_});
    if (copy.is_zeros) {
      for (Range rest = range; !rest.empty(); rest.begin += kLargestResyncZeroing)
        write_to(copy.targets, {BlockOperation::kWriteZeros,
                                Range::at(rest.begin, kLargestResyncZeroing).clipped_to(rest)});
      return IoOutcome::applied();
    }
    std::vector<std::byte> data(range.length());
    IoOutcome read = links_[copy.source]->device().run({BlockOperation::kRead, range, data});
    if (read) write_to(copy.targets, {BlockOperation::kWrite, range, data});
    if (!read && !read.is_damaged()) std::ignore = blame(links_[copy.source], read.error());
    return read;
  }

  void write_to(std::span<const std::size_t> targets, const BlockRequest& request) {
    for (const std::size_t target : targets) {
      const Result<void> written = links_[target]->device().run(request).while_doing("resync its head");
      if (!written) std::ignore = blame(links_[target], written.error());
    }
  }

  const std::uint64_t size_;
  std::vector<ResyncMember*> members_;
  std::vector<Link> links_;
  std::vector<std::uint64_t> flush_numbers_;
  std::uint64_t copied_bytes_ = 0;
  Mutex mutex_;  // For the members' outcomes.
};

}  // namespace

Result<void> resync_heads(std::vector<ResyncMember>& members, const std::stop_token& stop) {
  return HeadResync{members}.run(stop);
}

}  // namespace drover
