#pragma once

#include "sparse/protocol/sending.h"

namespace drover {

enum class NativeOutcome : std::uint8_t { kSent, kPeerSpeaksSsync };

// One attempt in the native dialect, from open to commit. A helper joins the one that is under way.
Result<NativeOutcome> send_native(Sending& sending, const std::stop_token& stop);

}  // namespace drover
