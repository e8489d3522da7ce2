#pragma once

#include <list>
#include <vector>

#include "sparse/base/task.h"

namespace drover {

// Calls `action(item)` for all items at once, and gives the results in their order.
template <class Item, class Action>
auto in_parallel(const std::vector<Item>& items, Action action) {
  using Value = decltype(action(items.front()));
  std::vector<Value> results;
  if (items.empty()) return results;
  std::list<Async<Value>> others;
  for (std::size_t index = 1; index < items.size(); ++index)
    others.emplace_back([&action, &item = items[index]] { return action(item); });
  results.reserve(items.size());
  results.push_back(action(items.front()));
  for (const Async<Value>& each : others) results.push_back(each.get());
  return results;
}

}  // namespace drover
