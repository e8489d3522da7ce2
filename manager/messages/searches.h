#pragma once

#include <algorithm>

namespace drover {

// The first of `items` whose `key` is `value`, or null.
template <class Items, class Value, class Key>
auto* find_by(Items& items, const Value& value, Key key) {
  const auto found = std::ranges::find(items, value, key);
  return found == items.end() ? nullptr : &*found;
}

template <class Items, class Condition>
void erase_where(Items& items, Condition condition) {
  items.erase(std::remove_if(items.begin(), items.end(), condition), items.end());
}

}  // namespace drover
