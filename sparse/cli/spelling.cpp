#include "sparse/cli/spelling.h"

#include <algorithm>

#include "sparse/base/text.h"

namespace drover {
namespace {

std::string bare(std::string_view word) {
  return to_lower(word.substr(std::min(word.find_first_not_of('-'), word.size())));
}

// A letter is missing, added or wrong, or two are swapped.
bool is_one_slip(std::string_view one, std::string_view other) {
  if (one.size() < other.size()) std::swap(one, other);
  const auto same = static_cast<std::size_t>(std::ranges::mismatch(one, other).in1 - one.begin());
  one.remove_prefix(same);
  other.remove_prefix(same);
  if (one.empty()) return false;
  if (one.size() != other.size()) return one.substr(1) == other;
  return one.substr(1) == other.substr(1) ||
         (one[0] == other[1] && one[1] == other[0] && one.substr(2) == other.substr(2));
}

}  // namespace

std::optional<std::string> likely_meant(std::string_view typed, const std::vector<std::string>& known) {
  const std::string word = bare(typed);
  std::optional<std::string> near;
  for (const std::string& each : known) {
    if (bare(each) == word) return each;
    if (!near && is_one_slip(bare(each), word)) near = each;
  }
  return near;
}

}  // namespace drover
