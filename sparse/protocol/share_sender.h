#pragma once

#include <optional>
#include <vector>

#include "sparse/protocol/sending.h"

// Sending content that is divided among several connections, and perhaps several senders.
namespace drover {

// Offsets that cut `source` into pieces with about as much data each.
Result<std::vector<std::uint64_t>> find_cuts(Source& source, const std::stop_token& stop);

// How many connections it takes to fill a link. The kernel limits what each has in flight, and each is
// encrypted on one processor at a time.
unsigned streams_for(Duration round_trip);

// Joins `attempt`, or else whichever is under way, and sends pieces until the receiver has them all.
Result<void> send_shares(Sending& sending, std::optional<std::uint64_t> attempt, unsigned streams,
                         const std::stop_token& stop);

}  // namespace drover
