#pragma once

#include "sparse/protocol/sending.h"

namespace drover {

// One attempt in Longhorn's dialect. It sends `close` only after success, since a receiver takes `close`
// for the end of a whole transfer.
Result<void> send_ssync(Sending& sending, const std::stop_token& stop);

}  // namespace drover
