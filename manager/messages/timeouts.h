#pragma once

#include <chrono>

namespace drover {

// An import, export or connect ticket lapses unless it is renewed within this time.
inline constexpr std::chrono::seconds kTicketLease{30};
// How long a node keeps a filesystem frozen for a snapshot.
inline constexpr std::chrono::seconds kFreezeLimit{20};

}  // namespace drover
