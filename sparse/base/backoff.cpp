#include "sparse/base/backoff.h"

#include <cmath>

namespace drover {

Duration BackoffPolicy::delay_after(std::uint64_t earlier_delays) const {
  const double ticks =
      static_cast<double>(first.count()) * std::pow(factor, static_cast<double>(earlier_delays));
  return ticks < static_cast<double>(longest.count()) ? Duration{std::llround(ticks)} : longest;
}

}  // namespace drover
