#pragma once

#include <cstdint>
#include <stop_token>
#include <string>

#include "sparse/net/address.h"
#include "sparse/protocol/compression.h"
#include "sparse/transfer/progress.h"
#include "sparse/transfer/source.h"

namespace drover {

inline constexpr Duration kDefaultSendTimeout = std::chrono::seconds{15};

// With less data, more connections or senders would gain nothing.
inline constexpr std::uint64_t kLeastDividedBytes = 32 * kMiB;

// Several senders that hold the same content may share one transfer.
enum class SenderRole : std::uint8_t {
  kAlone,
  kLeads,  // Opens the transfer so that others can join, and commits it. It needs none of them.
  kHelps,  // Succeeds once there is nothing left to send, whether or not the leader goes on to commit.
};

struct SendOptions {
  std::string token;
  Compression compression = Compression::kAuto;
  // Bytes of data a second, counted before compression. Zero means no limit.
  std::uint64_t rate = 0;
  // How long the receiver may be silent, and then how long to keep reconnecting without progress.
  Duration timeout = kDefaultSendTimeout;
  ProgressHandler on_progress = ignore_progress;
  SenderRole role = SenderRole::kAlone;
};

// Totals over all attempts.
struct SendReport {
  std::uint64_t data_bytes = 0;  // Sent, before compression.
  std::uint64_t wire_bytes = 0;  // Sent, after compression and with framing.
  std::uint64_t same_bytes = 0;  // Not sent, because the receiver had them.
  unsigned attempts = 0;
  bool spoke_ssync = false;
};

// SyncContent: sends `source` to the receiver at `address`, in whichever dialect that speaks, reconnecting
// and resuming when the connection breaks. Success means that a Drover receiver has verified every frame,
// synced and committed; a Longhorn receiver has acknowledged every interval.
Result<SendReport> sync_content(Source& source, const HostPort& address, const SendOptions& options,
                                const std::stop_token& stop);

}  // namespace drover
