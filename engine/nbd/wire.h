#pragma once

#include <cstdint>
#include <string_view>

#include "sparse/base/range.h"

// Numbers from the NBD protocol's specification.
namespace drover::nbd {

inline constexpr std::uint64_t kGreetingMagic = 0x4e42444d41474943;
inline constexpr std::uint64_t kOptionMagic = 0x49484156454f5054;
inline constexpr std::uint64_t kOptionReplyMagic = 0x3e889045565a9;
inline constexpr std::uint32_t kRequestMagic = 0x25609513;
inline constexpr std::uint32_t kSimpleReplyMagic = 0x67446698;
inline constexpr std::uint32_t kStructuredReplyMagic = 0x668e33ef;

namespace handshake_flag {
inline constexpr std::uint16_t kFixedNewstyle = 1 << 0;
inline constexpr std::uint16_t kNoZeroes = 1 << 1;
}  // namespace handshake_flag

namespace option {
inline constexpr std::uint32_t kExportName = 1;
inline constexpr std::uint32_t kAbort = 2;
inline constexpr std::uint32_t kList = 3;
inline constexpr std::uint32_t kStartTls = 5;
inline constexpr std::uint32_t kInfo = 6;
inline constexpr std::uint32_t kGo = 7;
inline constexpr std::uint32_t kStructuredReply = 8;
inline constexpr std::uint32_t kListMetaContext = 9;
inline constexpr std::uint32_t kSetMetaContext = 10;
}  // namespace option

namespace option_reply {
inline constexpr std::uint32_t kAck = 1;
inline constexpr std::uint32_t kServer = 2;
inline constexpr std::uint32_t kInfo = 3;
inline constexpr std::uint32_t kMetaContext = 4;
inline constexpr std::uint32_t kUnsupported = 0x80000001;
inline constexpr std::uint32_t kPolicy = 0x80000002;
inline constexpr std::uint32_t kInvalid = 0x80000003;
inline constexpr std::uint32_t kTlsRequired = 0x80000005;
inline constexpr std::uint32_t kUnknownExport = 0x80000006;
}  // namespace option_reply

namespace info {
inline constexpr std::uint16_t kExport = 0;
inline constexpr std::uint16_t kDescription = 2;
inline constexpr std::uint16_t kBlockSize = 3;
}  // namespace info

namespace export_flag {
inline constexpr std::uint16_t kHasFlags = 1 << 0;
inline constexpr std::uint16_t kReadOnly = 1 << 1;
inline constexpr std::uint16_t kFlush = 1 << 2;
inline constexpr std::uint16_t kFua = 1 << 3;
inline constexpr std::uint16_t kTrim = 1 << 5;
inline constexpr std::uint16_t kWriteZeroes = 1 << 6;
inline constexpr std::uint16_t kDontFragment = 1 << 7;
inline constexpr std::uint16_t kMultiConnection = 1 << 8;
inline constexpr std::uint16_t kCache = 1 << 10;
inline constexpr std::uint16_t kFastZero = 1 << 11;
}  // namespace export_flag

namespace command {
inline constexpr std::uint16_t kRead = 0;
inline constexpr std::uint16_t kWrite = 1;
inline constexpr std::uint16_t kDisconnect = 2;
inline constexpr std::uint16_t kFlush = 3;
inline constexpr std::uint16_t kTrim = 4;
inline constexpr std::uint16_t kCache = 5;
inline constexpr std::uint16_t kWriteZeroes = 6;
inline constexpr std::uint16_t kBlockStatus = 7;
}  // namespace command

namespace command_flag {
inline constexpr std::uint16_t kFua = 1 << 0;
inline constexpr std::uint16_t kNoHole = 1 << 1;
inline constexpr std::uint16_t kDontFragment = 1 << 2;
inline constexpr std::uint16_t kOneExtent = 1 << 3;
inline constexpr std::uint16_t kFastZero = 1 << 4;
}  // namespace command_flag

namespace chunk {
inline constexpr std::uint16_t kDoneFlag = 1;
inline constexpr std::uint16_t kData = 1;
inline constexpr std::uint16_t kBlockStatus = 5;
inline constexpr std::uint16_t kError = 0x8001;
}  // namespace chunk

namespace error {
inline constexpr std::uint32_t kReadOnly = 1;
inline constexpr std::uint32_t kIo = 5;
// The protocol has no number for "try again". Only a controller ever gets this one.
inline constexpr std::uint32_t kNeedsSource = 12;
inline constexpr std::uint32_t kInvalid = 22;
inline constexpr std::uint32_t kNoSpace = 28;
// Linux's EBADMSG, which its filesystems give for a wrong checksum. Only a controller ever gets it.
inline constexpr std::uint32_t kDamaged = 74;
}  // namespace error

inline constexpr std::string_view kAllocationContext = "base:allocation";
inline constexpr std::uint32_t kHoleAndZeroState = 3;

// Our own choices.
inline constexpr std::uint32_t kAllocationContextId = 1;
inline constexpr std::uint32_t kMaxPayloadBytes = 32 * kMiB;

}  // namespace drover::nbd
