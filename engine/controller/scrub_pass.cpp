#include "engine/controller/scrub_pass.h"

#include <algorithm>

#include "engine/concurrency/failover.h"
#include "engine/controller/read_repair.h"
#include "engine/rpc/bounds.h"
#include "sparse/base/text.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

bool all_support_format_2(const std::vector<Link>& members) {
  return std::ranges::all_of(members, &ReplicaLink::supports_format_2);
}

bool tells_of_damaged_map(const Error& error) {
  return error.code() == ErrorCode::kCorrupt || error.code() == ErrorCode::kUnsupported;
}

// Writes wait while a piece is repaired.
std::vector<Range> in_repair_pieces(Range range) { return cut_at_multiples({&range, 1}, kMaxRepairBytes); }

}  // namespace

Result<v1::ScrubReportByReplica> ScrubPass::run(std::uint64_t from, const Observer& on_range) && {
  const bool checks_everything = from == 0 && !only_;
  const v1::ScrubPlan plan = TRY(make_plan());
  if (plan.ends().empty() || plan.ends_size() != plan.data_bytes_size())
    return fail(ErrorCode::kCorrupt, "a replica's plan for the scrub is not valid");
  for (int index = 0; index < plan.ends_size(); ++index) {
    const std::uint64_t end = plan.ends(index);
    if (end != 0 && end <= from) continue;
    TRY(check_range({std::exchange(from, end), end}));
    if (end == 0) TRY(rebuild_those_with_damaged_maps(checks_everything));
    on_range(end, {plan.data_bytes(index), *plan.data_bytes().rbegin()}, reports_);
  }
  return std::move(reports_);
}

Result<v1::ScrubPlan> ScrubPass::make_plan() {
  const auto active = TRY(volume_.healthy_set());
  if (all_support_format_2(active->members)) {
    Result<v1::ScrubPlan> planned =
        with_failover(active->members,
                      [this](const Link& member) {
                        return member->explain(member->client(stop_).scrub_plan(member->attachment()));
                      },
                      {.is_final = is_never_final});
    if (planned || !tells_of_damaged_map(planned.error())) return planned;
  }
  // The first release checks everything at once. A damaged map shows again in the check.
  v1::ScrubPlan plan;
  plan.add_ends(0);
  plan.add_data_bytes(0);
  return plan;
}

// The members get a clone at different moments, so a majority says nothing meanwhile.
Result<void> ScrubPass::check_no_clone_arrives() const {
  if (!volume_.activities.has(Activity::kClone)) return {};
  return fail(ErrorCode::kRefused, "a clone is replacing the volume's content");
}

Result<void> ScrubPass::check_members(Range range, const std::function<bool(const Link&)>& is_wanted) {
  const auto active = TRY(volume_.healthy_set());
  const auto scrub = [&](const ReplicaLink& member) {
    v1::ScrubRequest request;
    request.set_begin(range.begin);
    request.set_end(range.end);
    for (const Link& other : active->members) {
      if (other.get() != &member) *request.add_peers() = other->as_peer();
    }
    return member.client(stop_).scrub(member.addressed(request));
  };
  std::vector<Link> checked = active->members;
  std::erase_if(checked, std::not_fn(is_wanted));
  for (const auto& [member, report] : on_each(checked, scrub)) {
    if (stop_.stop_requested()) return cancelled();
    if (!report) {
      tells_of_damaged_map(report.error()) ? void(damaged_maps_.emplace_back(member, report.error()))
                                           : count(member, 0, 0, printable(report.error().message()));
      continue;
    }
    take_report(member, *report);
    TRY(repair_head(member, *report));
  }
  return {};
}

bool ScrubPass::has_damaged_map(const Link& member) const {
  return std::ranges::count(damaged_maps_, member, &std::pair<Link, Error>::first) > 0;
}

// An end of zero stands for the volume's.
Result<void> ScrubPass::check_range(Range range) {
  TRY(check_members(
      range, [this](const Link& each) { return (!only_ || each == only_) && !has_damaged_map(each); }));
  if (range.end == 0) range.end = round_up(volume_.replicas.size(), kBlockBytes);
  // A member that is lost meanwhile takes no part in the next attempt.
  for (;;) {
    const auto members = TRY(volume_.healthy_set());
    Result<void> compared = compare_members(range);
    if (compared || !members->has_lost_link()) return compared;
  }
}

// A damaged block map cannot be repaired block by block. Its replica is taken apart only once the others are
// whole, since it may have the only good copy of one of their blocks.
Result<void> ScrubPass::rebuild_those_with_damaged_maps(bool are_others_checked) {
  if (damaged_maps_.empty()) return {};
  if (!are_others_checked)
    TRY(check_members({}, [this](const Link& each) { return !has_damaged_map(each); }));
  const bool are_others_whole = std::ranges::all_of(reports_.replicas(), [](const auto& each) {
    return each.second.error().empty() && each.second.damaged_blocks() == each.second.repaired_blocks();
  });
  for (const auto& [member, error] : std::exchange(damaged_maps_, {})) {
    const bool can_rebuild = are_others_whole && volume_.replicas.active()->members.size() > 1;
    const Result<void> rebuilt =
        can_rebuild ? rebuilds_.rebuild_member(member, error, stop_) : Result<void>{error};
    count(member, 1, rebuilt ? 1 : 0, rebuilt ? "" : printable(rebuilt.error().message()));
    if (!can_rebuild) volume_.damage.note_loss(1, printable(error.message()));
    if (!rebuilt) continue;
    volume_.damage.note_repair(member->url(), 1, printable(error.message()));
    (*reports_.mutable_replicas())[member->url()].set_rebuilt(true);
    // A rebuild copies only the layers that it knows to differ.
    TRY(check_members({}, [url = member->url()](const Link& each) { return each->url() == url; }));
  }
  for (const auto& [member, error] : damaged_maps_) count(member, 1, 0, printable(error.message()));
  return {};
}

void ScrubPass::count(const Link& member, std::uint64_t damaged, std::uint64_t repaired,
                      const std::string& error) {
  v1::ScrubReport& total = (*reports_.mutable_replicas())[member->url()];
  total.set_damaged_blocks(total.damaged_blocks() + damaged);
  total.set_repaired_blocks(total.repaired_blocks() + repaired);
  if (total.error().empty()) total.set_error(error);
}

void ScrubPass::take_report(const Link& member, const v1::ScrubReport& report) {
  count(member, report.damaged_blocks(), report.repaired_blocks(), report.error());
  v1::ScrubReport& total = (*reports_.mutable_replicas())[member->url()];
  total.set_checked_bytes(total.checked_bytes() + report.checked_bytes());
  *total.mutable_layer_digests() = report.layer_digests();
  if (report.repaired_blocks() > 0)
    volume_.damage.note_repair(member->url(), report.repaired_blocks(), report.first_repair());
  if (report.damaged_blocks() > report.repaired_blocks())
    volume_.damage.note_loss(report.damaged_blocks() - report.repaired_blocks(), report.error());
}

// What is whole by now has been repaired for another member's sake, or overwritten by the guest.
Result<void> ScrubPass::repair_head(const Link& member, const v1::ScrubReport& report) {
  for (const Range damaged : TRY(ranges_in_bounds(report.damaged_head_bounds()))) {
    for (const Range piece : in_repair_pieces(damaged.clipped_to({0, volume_.replicas.size()}))) {
      if (stop_.stop_requested()) return cancelled();
      const Mirror::WritesHeld held{volume_.mirror, piece};
      TRY(check_no_clone_arrives());
      std::vector<std::byte> data(piece.length());
      ReadRepair repair{volume_.replicas, volume_.damage, member};
      IoOutcome whole = repair.read(piece, data);
      if (whole) whole = member->explain(member->device().run({BlockOperation::kRead, piece, data}));
      const std::uint64_t blocks = piece.blocks_touched().length() / kBlockBytes;
      count(member, blocks, whole ? blocks : repair.repaired_blocks(),
            whole ? "" : printable(whole.error().message()));
    }
  }
  return {};
}

// A disk that has lost both a block's write and its checksum's shows only beside the others.
Result<void> ScrubPass::compare_members(Range range) {
  const std::vector<Link> members = volume_.replicas.active()->members;
  if (members.size() < 2 || !all_support_format_2(members) || range.empty()) return {};
  const auto outvote_all = [&](const std::vector<BlockDifference>& differences) -> Result<void> {
    for (const BlockDifference& difference : differences) TRY(outvote(members, difference));
    return {};
  };
  // Most differences are writes in flight.
  const auto look_again = [&](const std::vector<BlockDifference>& differences) -> Result<void> {
    std::uint64_t done = 0;
    for (const BlockDifference& difference : differences) {
      for (Range piece : in_repair_pieces({std::max(done, difference.range.begin), difference.range.end})) {
        piece.end = done = std::min(round_up(piece.end, kMaxRepairBytes), range.end);
        const Mirror::WritesHeld held{volume_.mirror, piece};
        TRY(check_no_clone_arrives());
        // One that has been dropped has missed writes.
        if (volume_.replicas.active()->members != members) return {};
        TRY(compare_blocks(members, {&piece, 1}, Compared::kWholeChains, outvote_all, stop_));
      }
    }
    return {};
  };
  return compare_blocks(members, {&range, 1}, Compared::kWholeChains, look_again, stop_);
}

// All get the write, so that their heads stay alike.
Result<void> ScrubPass::outvote(const std::vector<Link>& members, const BlockDifference& difference) {
  const Range range = difference.range.clipped_to({0, volume_.replicas.size()});
  const std::uint64_t blocks = difference.range.length() / kBlockBytes;
  std::vector<std::byte> data(range.length());
  // A damaged checksum is no second opinion, and the read repairs it.
  if (std::ranges::any_of(members, [&](const Link& each) {
        return !each->device().run({BlockOperation::kRead, range, data});
      })) {
    std::ignore = ReadRepair{volume_.replicas, volume_.damage}.read(range, data);
    return {};
  }
  const std::optional<std::size_t> winner = majority_version(difference.versions);
  if (!winner) {
    const std::string where = fmt::format(
        "the block at {} differs between the replicas, and no majority tells which is right", range.begin);
    volume_.damage.note_loss(blocks, where);
    count(members.front(), blocks, 0, where);
    return {};
  }
  TRY(members[*winner]->device().run({BlockOperation::kRead, range, data}));
  const BlockRequest write{
      .operation = BlockOperation::kWrite, .range = range, .data = data, .durable = true};
  const std::vector<Link> writers = volume_.replicas.active()->writers();
  TRY(volume_.replicas.resolve_outcomes(
      on_each(writers, [&write](const ReplicaLink& each) { return each.device().run(write); })));
  for (std::size_t index = 0; index < members.size(); ++index) {
    const auto& version = difference.versions[index];
    if (!version || version == difference.versions[*winner]) continue;
    volume_.damage.note_repair(members[index]->url(), blocks,
                               fmt::format("the block at {} differed from the other replicas'", range.begin));
    count(members[index], blocks, blocks, "");
  }
  return {};
}

}  // namespace drover
