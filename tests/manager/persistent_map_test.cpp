#include "manager/model/persistent_map.h"

#include <gtest/gtest.h>

#include <map>

#include "tests/support/rng.h"

namespace drover {
namespace {

using Model = std::map<std::string, int>;

TEST(PersistentMap, EveryCopyKeepsItsContentAndKnowsWhatHasChangedSince) {
  Rng rng{1};
  std::vector<std::pair<PersistentMap<int>, Model>> versions(1);
  for (int step = 1; step < 1500; ++step) {
    auto [map, model] = rng.one_in(20) ? rng.pick(versions) : versions.back();
    const std::string key = std::to_string(rng.below(200));
    if (rng.one_in(3)) {
      map.erase(key);
      model.erase(key);
    } else {
      map.set(key, model[key] = step);
    }
    versions.emplace_back(map, model);

    const auto& [other, expected] = rng.pick(versions);
    ASSERT_TRUE(std::ranges::equal(other, expected));
    ASSERT_EQ(other.contains(key), expected.contains(key));
    if (const auto next = expected.lower_bound(key); next != expected.end()) {
      ASSERT_EQ(*other.lower_bound(key), *next);
      ASSERT_EQ(other.nth(std::distance(expected.begin(), next)), *next);
    }
    Model patched = expected;
    map.for_each_change_since(
        other, [&patched](const std::string& changed, const int* before, const int* after) {
          EXPECT_TRUE(before == nullptr ? !patched.contains(changed) : patched.at(changed) == *before);
          EXPECT_TRUE(before == nullptr || after == nullptr || *before != *after);
          after == nullptr ? void(patched.erase(changed)) : void(patched[changed] = *after);
        });
    ASSERT_EQ(patched, model);
  }
}

}  // namespace
}  // namespace drover
