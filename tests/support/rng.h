#pragma once

#include <algorithm>
#include <cstdint>
#include <iterator>
#include <random>
#include <string>

#include "sparse/base/range.h"

namespace drover {

// Seeded choices that are the same with every standard library.
class Rng {
 public:
  explicit Rng(std::uint64_t seed) : generator_{seed} {}

  std::uint64_t below(std::uint64_t limit) { return generator_() % limit; }
  bool one_in(std::uint64_t odds) { return below(odds) == 0; }

  template <class Container>
  auto& pick(Container& items) {
    return *std::next(items.begin(), static_cast<std::ptrdiff_t>(below(items.size())));
  }

  // Not empty, inside `size`, and made of whole `unit`s except at the end.
  Range range(std::uint64_t size, std::uint64_t longest, std::uint64_t unit) {
    const std::uint64_t begin = round_down(below(size), unit);
    return {begin, std::min(size, begin + round_up(1 + below(longest), unit))};
  }

  std::string bytes(std::size_t count) {
    std::string text(round_up(count, sizeof(std::uint64_t)), '\0');
    for (std::size_t at = 0; at < count; at += sizeof(std::uint64_t)) {
      const std::uint64_t word = generator_();
      std::copy_n(reinterpret_cast<const char*>(&word), sizeof word, &text[at]);
    }
    text.resize(count);
    return text;
  }

 private:
  std::mt19937_64 generator_;
};

}  // namespace drover
