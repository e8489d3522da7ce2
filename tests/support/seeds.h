#pragma once

#include <cstdlib>
#include <vector>

#include "sparse/base/text.h"

namespace drover {

inline std::uint64_t number_in_environment(const char* name, std::uint64_t otherwise) {
  const char* text = std::getenv(name);
  return text == nullptr ? otherwise : parse_unsigned(text).value();
}

// One shard's part of DROVER_SEEDS seeds, which start at DROVER_FIRST_SEED.
inline std::vector<std::uint64_t> seeds_of_shard(std::uint64_t shard, std::uint64_t shards,
                                                 std::uint64_t default_count) {
  const std::uint64_t first = number_in_environment("DROVER_FIRST_SEED", 0);
  const std::uint64_t end = first + number_in_environment("DROVER_SEEDS", default_count);
  std::vector<std::uint64_t> seeds;
  for (std::uint64_t seed = first + shard; seed < end; seed += shards) seeds.push_back(seed);
  return seeds;
}

}  // namespace drover
