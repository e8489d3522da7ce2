#include "sparse/base/range_map.h"

#include <gtest/gtest.h>
#include <rapidcheck.h>

namespace drover {
namespace {

constexpr std::uint64_t kSpan = 64;

// A value of zero erases.
void check_against_an_array(const std::vector<std::array<std::uint8_t, 3>>& steps) {
  RangeMap<int> map;
  std::vector<int> model(kSpan);
  for (const auto& [begin, length, value] : steps) {
    const Range range = Range::at(begin % kSpan, length % 16).clipped_to({0, kSpan});
    value % 3 == 0 ? map.erase(range) : map.assign(range, value % 3);
    std::fill_n(&model[range.begin], range.length(), value % 3);
  }
  std::vector<int> tiled;
  map.tile({0, kSpan}, [&](Range range, std::optional<int> value) {
    tiled.insert(tiled.end(), range.length(), value.value_or(0));
    return true;
  });
  RC_ASSERT(tiled == model);
  model.erase(std::ranges::unique(model).begin(), model.end());
  RC_ASSERT(map.size() == model.size() - std::ranges::count(model, 0));
}

TEST(RangeMap, MatchesAnArrayWithTheFewestExtents) { EXPECT_TRUE(rc::check(check_against_an_array)); }

}  // namespace
}  // namespace drover
