#include "engine/controller/block_comparison.h"

#include <algorithm>

#include "engine/rpc/bounds.h"
#include "sparse/base/range_map.h"

namespace drover {
namespace {

constexpr std::size_t kRangesPerQuestion = 4096;

using VersionMap = RangeMap<BlockVersion>;

Result<VersionMap> versions_in(const v1::BlockSumsPage& page) {
  VersionMap versions;
  for (const Range range : TRY(ranges_in_bounds(page.zeros()))) versions.assign(range, {});
  auto sum = page.sums().begin();
  for (const Range range : TRY(ranges_in_bounds(page.data()))) {
    if (std::cmp_greater(range.length() / kBlockBytes, page.sums().end() - sum))
      return fail(ErrorCode::kCorrupt, "a replica has left out checksums");
    for (std::uint64_t offset = range.begin; offset < range.end; offset += kBlockBytes)
      versions.assign(Range::at(offset, kBlockBytes), {*sum++});
  }
  for (const auto& [offset, flushed_sum] : page.unsettled()) {
    BlockVersion unsettled{.flushed_sum = flushed_sum};
    const Range block = Range::at(offset, kBlockBytes).clipped_to({0, page.end()});
    versions.tile(block, [&unsettled](Range /*piece*/, std::optional<BlockVersion> version) {
      unsettled.sum = version.value_or(BlockVersion{}).sum;
      return false;
    });
    versions.assign(block, unsettled);
  }
  return versions;
}

bool are_plainly_equal(const v1::BlockSumsPage& left, const v1::BlockSumsPage& right) {
  return left.unsettled().empty() && right.unsettled().empty() &&
         std::ranges::equal(left.zeros(), right.zeros()) && std::ranges::equal(left.data(), right.data()) &&
         std::ranges::equal(left.sums(), right.sums());
}

bool is_difference(const BlockVersions& versions, Compared compared) {
  const auto first = std::ranges::find_if(versions, [](const auto& each) { return each.has_value(); });
  return first != versions.end() && std::ranges::any_of(versions, [&](const auto& each) {
           return each ? each->sum != (*first)->sum : compared == Compared::kHeads;
         });
}

std::vector<BlockDifference> differences_in(const std::vector<VersionMap>& maps, Range rest,
                                            Compared compared) {
  std::vector<BlockDifference> differences;
  while (!rest.empty()) {
    BlockDifference piece{rest};
    for (const VersionMap& map : maps) {
      map.tile(piece.range, [&piece](Range first, std::optional<BlockVersion> version) {
        piece.range = first;
        piece.versions.push_back(version);
        return false;
      });
    }
    rest.begin = piece.range.end;
    if (is_difference(piece.versions, compared)) differences.push_back(std::move(piece));
  }
  return differences;
}

}  // namespace

Result<void> compare_blocks(
    const std::vector<Link>& members, std::span<const Range> ranges, Compared compared,
    const std::function<Result<void>(const std::vector<BlockDifference>&)>& on_differences,
    const std::stop_token& stop, const std::function<void(const Link&, const Error&)>& on_failure) {
  for (std::uint64_t done = 0; !ranges.empty();) {
    v1::BlockSumsRequest question;
    question.set_whole_chain(compared == Compared::kWholeChains);
    for (const Range range : ranges.first(std::min(ranges.size(), kRangesPerQuestion)))
      append_bounds(*question.mutable_bounds(), {std::max(range.begin, done), range.end});
    std::vector<v1::BlockSumsPage> pages;
    for (auto& [link, page] : on_each(members, [&](const ReplicaLink& member) {
           return member.client(stop).block_sums(member.addressed(question));
         })) {
      if (!page && on_failure) on_failure(link, page.error());
      pages.push_back(TRY(std::move(page).while_doing("compare " + link->url())));
    }

    const Range covered{done, std::ranges::min(pages, {}, &v1::BlockSumsPage::end).end()};
    if (covered.empty()) return fail(ErrorCode::kCorrupt, "a replica's page of checksums is empty");
    if (!std::ranges::all_of(pages, std::bind_front(are_plainly_equal, std::cref(pages.front())))) {
      std::vector<VersionMap> maps;
      maps.reserve(pages.size());
      for (const v1::BlockSumsPage& page : pages) maps.push_back(TRY(versions_in(page)));
      TRY(on_differences(differences_in(maps, covered, compared)));
    }
    done = covered.end;
    while (!ranges.empty() && ranges.front().end <= done) ranges = ranges.subspan(1);
  }
  return {};
}

}  // namespace drover
