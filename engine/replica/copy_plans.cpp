#include "engine/replica/copy_plans.h"

#include <algorithm>
#include <functional>
#include <numeric>

namespace drover {
namespace {

using LayerRun = std::vector<std::string>;

// The longest runs of the layers that `belongs`, but for a base that is still arriving.
std::vector<LayerRun> runs_of(const Catalog& catalog,
                              const std::function<bool(const LayerRecord&)>& belongs) {
  std::map<std::string, std::size_t> children;
  for (const auto& [name, entry] : catalog.layers) ++children[entry.record.parent];
  const std::string base = catalog.base_layer();
  const auto is_member = [&](const std::string& layer) {
    return !layer.empty() && layer != base && layer != catalog.volume.head &&
           belongs(catalog.layers.at(layer).record);
  };
  const auto joins_child = [&](const std::string& layer) {
    return is_member(layer) && catalog.layers.at(layer).record.removed && children[layer] == 1;
  };
  std::set<std::string> inner;
  for (const auto& [name, entry] : catalog.layers) {
    if (is_member(name) && joins_child(entry.record.parent)) inner.insert(entry.record.parent);
  }
  std::vector<LayerRun> runs;
  for (const auto& [name, entry] : catalog.layers) {
    if (!is_member(name) || inner.contains(name)) continue;
    LayerRun& run = runs.emplace_back(1, name);
    while (joins_child(catalog.layers.at(run.back()).record.parent))
      run.push_back(catalog.layers.at(run.back()).record.parent);
    std::ranges::reverse(run);
  }
  return runs;
}

// So a large image at the bottom stays shared.
LayerRun cheapest_part(const Catalog& catalog, const LayerRun& run, std::size_t length) {
  std::vector<std::uint64_t> sums{0};
  for (const std::string& layer : run) sums.push_back(sums.back() + catalog.layers.at(layer).allocated_bytes);
  std::size_t best = 0;
  for (std::size_t first = 1; first + length <= run.size(); ++first) {
    if (sums[first + length] - sums[first] <= sums[best + length] - sums[best]) best = first;
  }
  const auto part = std::span{run}.subspan(best, length);
  return {part.begin(), part.end()};
}

}  // namespace

bool is_to_be_flattened(const Catalog& catalog, const LayerRecord& layer) {
  return layer.level > 0 && layer.level <= catalog.volume.flatten.level;
}

std::vector<std::string> next_run_to_copy(const Catalog& catalog) {
  const std::vector<LayerRun> flattened =
      runs_of(catalog, std::bind_front(is_to_be_flattened, std::cref(catalog)));
  if (!flattened.empty() && catalog.base_layer().empty()) return flattened.front();
  for (const LayerRun& run : runs_of(catalog, &LayerRecord::removed)) {
    const std::size_t counted = std::ranges::count_if(run, [&catalog](const std::string& layer) {
      const LayerRecord& record = catalog.layers.at(layer).record;
      return record.level != 1 || !record.user_created;
    });
    if (counted > kMaxHiddenLayers) return cheapest_part(catalog, run, counted - kMaxHiddenLayers / 2 + 1);
  }
  return {};
}

}  // namespace drover
