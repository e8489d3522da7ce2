#include "engine/membership/block_choice.h"

#include <algorithm>
#include <tuple>

namespace drover {
namespace {

std::size_t count_with_sum(const BlockVersions& versions, std::uint64_t sum) {
  return std::ranges::count_if(versions, [sum](const auto& each) { return each && each->sum == sum; });
}

}  // namespace

bool most_have_no_later_flush(std::span<const std::uint64_t> flush_numbers, std::uint64_t flush_number) {
  const auto is_no_later = [flush_number](std::uint64_t number) { return number <= flush_number; };
  return 2 * std::ranges::count_if(flush_numbers, is_no_later) > std::ssize(flush_numbers);
}

std::vector<std::size_t> rank_versions(const BlockVersions& versions,
                                       std::span<const std::uint64_t> flush_numbers,
                                       bool first_has_every_write) {
  std::vector<std::pair<std::size_t, BlockVersion>> holders;
  for (std::size_t member = 0; member < versions.size(); ++member) {
    if (const auto& version = versions[member]) holders.emplace_back(member, *version);
  }
  if (holders.empty()) return {};
  const auto merit = [&, best = holders.front()](const std::pair<std::size_t, BlockVersion>& holder) {
    const auto& [member, version] = holder;
    const bool is_the_flushed_one = version.sum == best.second.flushed_sum;
    // A member with a lower number may have lost a flush, so only what the best one confirms counts.
    const bool is_new_enough = flush_numbers[member] >= flush_numbers[best.first] ||
                               version.sum == best.second.sum || is_the_flushed_one;
    const bool is_verified = !version.flushed_sum || is_the_flushed_one;
    // What most members lack has never been acknowledged, so it cannot justify a block that may be damaged.
    const bool is_safe =
        is_verified && (is_new_enough || most_have_no_later_flush(flush_numbers, flush_numbers[member]));
    return std::tuple{first_has_every_write && member == 0,
                      is_safe,
                      is_new_enough,
                      is_verified,
                      count_with_sum(versions, version.sum),
                      versions.size() - member};
  };
  std::ranges::sort(holders, std::greater{}, merit);
  std::vector<std::size_t> ranked;
  ranked.reserve(holders.size());
  for (const auto& [member, version] : holders) ranked.push_back(member);
  return ranked;
}

std::optional<std::size_t> majority_version(const BlockVersions& versions) {
  for (std::size_t member = 0; member < versions.size(); ++member) {
    const auto& version = versions[member];
    if (version && 2 * count_with_sum(versions, version->sum) > versions.size()) return member;
  }
  return std::nullopt;
}

}  // namespace drover
