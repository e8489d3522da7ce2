#pragma once

#include <cstddef>
#include <cstdint>

namespace drover {

// Each transaction that changes a store has a higher one than the last.
using Revision = std::uint64_t;
inline constexpr Revision kAbsent = 0;

// What every store takes in one transaction. etcd's own limits are 128 writes, 128 conditions and 1.5 MiB.
inline constexpr std::size_t kMaxWrites = 100;
inline constexpr std::size_t kMaxConditions = 100;
inline constexpr std::size_t kComfortableTransactionBytes = std::size_t{1} << 20;

}  // namespace drover
