#include "engine/nbd/client_wire.h"

#include <array>

#include "engine/nbd/wire.h"

namespace drover::nbd {
namespace {

constexpr std::uint32_t kMaxChunkFieldBytes = kMiB;
constexpr std::uint32_t kZeroState = 2;

std::uint16_t command_for(BlockOperation operation) {
  switch (operation) {
    case BlockOperation::kRead:
      return command::kRead;
    case BlockOperation::kWrite:
      return command::kWrite;
    case BlockOperation::kWriteZeros:
      return command::kWriteZeroes;
    case BlockOperation::kFlush:
      return command::kFlush;
    case BlockOperation::kLayout:
      return command::kBlockStatus;
    case BlockOperation::kPing:
      break;
  }
  return command::kCache;
}

template <std::unsigned_integral T>
Result<T> read_number(BufferedInput& input) {
  std::array<std::byte, sizeof(T)> bytes{};
  TRY(input.read(bytes));
  return ByteReader{bytes}.get<T>();
}

Error unfitting_reply() { return {ErrorCode::kCorrupt, "the NBD server's reply does not fit the request"}; }

void read_layout(ByteReader fields, const BlockRequest& request) {
  for (std::uint64_t offset = request.range.begin; fields.remaining() >= 8 && offset < request.range.end;) {
    const Range range = Range::at(offset, fields.get<std::uint32_t>()).clipped_to(request.range);
    const bool is_zero = (fields.get<std::uint32_t>() & kZeroState) != 0;
    append_interval(*request.layout, {range, is_zero ? IntervalKind::kHole : IntervalKind::kData});
    offset = range.end;
  }
}

}  // namespace

Result<MessageHeader> encode_request(const BlockRequest& request, std::uint64_t cookie) {
  Range range = request.range;
  // The protocol reserves a flush's offset, and the first release ignores it.
  if (request.operation == BlockOperation::kFlush) range = Range::at(request.flush_number, 0);
  if (request.operation == BlockOperation::kPing) range = {0, 1};
  if (range.length() > (request.operation == BlockOperation::kWrite ? kMaxPayloadBytes : UINT32_MAX))
    return fail(ErrorCode::kInvalid, "{} bytes are too many for one NBD request", range.length());
  const auto flags = static_cast<std::uint16_t>((request.durable ? command_flag::kFua : 0) |
                                                (request.keep_allocated ? command_flag::kNoHole : 0));
  return MessageHeader{kRequestMagic, flags,       command_for(request.operation),
                       cookie,        range.begin, static_cast<std::uint32_t>(range.length())};
}

Result<ReplyHeader> read_reply_header(BufferedInput& input) {
  std::array<std::byte, 16> bytes{};
  TRY(input.read(bytes));
  ByteReader reader{bytes};
  const auto magic = reader.get<std::uint32_t>();
  ReplyHeader header;
  if (magic == kSimpleReplyMagic) {
    header.simple_error = reader.get<std::uint32_t>();
  } else if (magic == kStructuredReplyMagic) {
    header.is_last = (reader.get<std::uint16_t>() & chunk::kDoneFlag) != 0;
    header.chunk_type = reader.get<std::uint16_t>();
    header.chunk_bytes = TRY(read_number<std::uint32_t>(input));
  } else {
    return fail(ErrorCode::kCorrupt, "the NBD server's reply has no magic number");
  }
  header.cookie = reader.get<std::uint64_t>();
  return header;
}

// Drover's servers send a read's data in order, and never as a hole.
Result<void> Reply::read_body(BufferedInput& input, const ReplyHeader& header, const BlockRequest& request) {
  if (header.chunk_type == 0 && header.chunk_bytes == 0) {
    if (error_ == 0) error_ = header.simple_error;
    return {};
  }
  if (header.chunk_type == chunk::kData) {
    if (request.operation != BlockOperation::kRead || header.chunk_bytes < sizeof(std::uint64_t))
      return unfitting_reply();
    const std::uint64_t length = header.chunk_bytes - sizeof(std::uint64_t);
    if (TRY(read_number<std::uint64_t>(input)) != request.range.begin + bytes_read_ ||
        !fits_within(bytes_read_, length, request.range.length()))
      return unfitting_reply();
    return input.read(request.data.subspan(std::exchange(bytes_read_, bytes_read_ + length), length));
  }
  if (header.chunk_bytes < sizeof(std::uint32_t) || header.chunk_bytes > kMaxChunkFieldBytes)
    return unfitting_reply();
  std::vector<std::byte> body(header.chunk_bytes);
  TRY(input.read(body));
  ByteReader fields{body};
  const auto first = fields.get<std::uint32_t>();
  if (header.chunk_type == chunk::kError) {
    error_ = first == 0 ? error::kIo : first;
  } else if (header.chunk_type == chunk::kBlockStatus && request.operation == BlockOperation::kLayout) {
    read_layout(fields, request);
  } else {
    return unfitting_reply();
  }
  return {};
}

IoOutcome Reply::outcome(const BlockRequest& request) const {
  if (error_ == error::kNeedsSource)
    return IoOutcome::needs_source({ErrorCode::kUnavailable, "the data has not come from the source"});
  if (error_ == error::kDamaged) return IoOutcome::damaged({ErrorCode::kCorrupt, "a block is damaged"});
  // The protocol's numbers are Linux's.
  if (error_ == error::kNoSpace || error_ == error::kInvalid)
    return IoOutcome::rejected(error_from_errno(static_cast<int>(error_)));
  if (error_ != 0) return error_from_errno(static_cast<int>(error_));
  if (request.operation == BlockOperation::kRead && bytes_read_ != request.range.length())
    return fail(ErrorCode::kIo, "the NBD server left out a part of a read");
  return IoOutcome::applied();
}

}  // namespace drover::nbd
