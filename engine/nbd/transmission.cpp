#include "engine/nbd/transmission.h"

#include <array>

#include "engine/nbd/buffered_input.h"
#include "engine/nbd/reply_queue.h"
#include "engine/nbd/wire.h"

namespace drover::nbd {
namespace {

constexpr std::size_t kRequestBytes = 28;
constexpr std::size_t kMaxErrorMessageBytes = 1024;

struct RequestHeader {
  std::uint16_t flags;
  std::uint16_t type;
  std::uint64_t cookie;
  std::uint64_t offset;
  std::uint32_t length;
};

Result<RequestHeader> read_header(BufferedInput& input) {
  std::array<std::byte, kRequestBytes> bytes{};
  TRY(input.read(bytes));
  ByteReader reader{bytes};
  if (reader.get<std::uint32_t>() != kRequestMagic)
    return fail(ErrorCode::kInvalid, "a request has no magic number");
  return RequestHeader{reader.get<std::uint16_t>(), reader.get<std::uint16_t>(), reader.get<std::uint64_t>(),
                       reader.get<std::uint64_t>(), reader.get<std::uint32_t>()};
}

struct CommandRule {
  std::uint16_t type;
  BlockOperation operation;
  std::uint16_t flags;  // Besides FUA, which any command may carry.
};
constexpr std::array<CommandRule, 7> kCommands{{
    {command::kRead, BlockOperation::kRead, command_flag::kDontFragment},
    {command::kWrite, BlockOperation::kWrite, 0},
    {command::kFlush, BlockOperation::kFlush, 0},
    {command::kCache, BlockOperation::kPing, 0},  // A hint, which a server may ignore.
    {command::kTrim, BlockOperation::kWriteZeros, 0},
    {command::kWriteZeroes, BlockOperation::kWriteZeros, command_flag::kNoHole | command_flag::kFastZero},
    {command::kBlockStatus, BlockOperation::kLayout, command_flag::kOneExtent},
}};

Result<void> translate(const RequestHeader& header, const Session& session, BlockRequest& request) {
  const auto* rule = std::ranges::find(kCommands, header.type, &CommandRule::type);
  if (rule == kCommands.end()) return fail(ErrorCode::kInvalid, "command {} is not supported", header.type);
  request.operation = rule->operation;
  if ((header.flags & ~(rule->flags | command_flag::kFua)) != 0) {
    return fail(ErrorCode::kInvalid, "the flags {:#x} do not fit the command", header.flags);
  }
  if (header.type == command::kFlush) {
    request.flush_number = header.offset;
    return {};
  }
  if (!fits_within(header.offset, header.length, session.device->size())) {
    const bool is_write = header.type == command::kWrite || header.type == command::kWriteZeroes;
    return fail(is_write ? ErrorCode::kNoSpace : ErrorCode::kInvalid, "the request reaches past the end");
  }
  if (header.length == 0 && !request.changes_content())
    return fail(ErrorCode::kInvalid, "the length is zero");
  if (header.type == command::kRead && header.length > kMaxPayloadBytes) {
    return fail(ErrorCode::kInvalid, "the read is past the limit of {} bytes", kMaxPayloadBytes);
  }
  if (header.type == command::kBlockStatus && !session.block_status) {
    return fail(ErrorCode::kInvalid, "no metadata context was negotiated");
  }
  request.range = Range::at(header.offset, header.length);
  request.durable = (header.flags & command_flag::kFua) != 0 && request.changes_content();
  request.keep_allocated = (header.flags & command_flag::kNoHole) != 0;
  return {};
}

std::uint32_t error_number(const IoOutcome& outcome) {
  if (outcome) return 0;
  if (outcome.is_waiting_for_source()) return error::kNeedsSource;
  if (outcome.is_damaged()) return error::kDamaged;
  // To a controller, the other numbers mean that nothing has changed.
  if (!outcome.is_rejected()) return error::kIo;
  if (outcome.error().code() == ErrorCode::kUnsupported) return error::kReadOnly;
  if (outcome.error().code() == ErrorCode::kNoSpace) return error::kNoSpace;
  return outcome.error().code() == ErrorCode::kInvalid ? error::kInvalid : error::kIo;
}

// A structured reply of one chunk: `fields`, and then the exchange's data.
template <class... Fields>
MessageHeader chunk_header(const Exchange& exchange, std::uint16_t type, Fields... fields) {
  const auto length = static_cast<std::uint32_t>((sizeof(Fields) + ... + exchange.data.size()));
  return MessageHeader{kStructuredReplyMagic, chunk::kDoneFlag, type, exchange.cookie, length, fields...};
}

std::string describe_layout(const Exchange& exchange) {
  ByteWriter fields;
  for (const auto& [range, kind] : exchange.layout) {
    fields.put(static_cast<std::uint32_t>(range.length()))
        .put(kind == IntervalKind::kData ? 0U : kHoleAndZeroState);
    if ((exchange.flags & command_flag::kOneExtent) != 0) break;
  }
  return fields.text();
}

void compose_reply(Exchange& exchange, const IoOutcome& outcome, bool structured) {
  const BlockOperation operation = exchange.request.operation;
  if (outcome && operation == BlockOperation::kRead) exchange.data = exchange.request.data;
  if (structured && !outcome) {
    exchange.reply_fields = outcome.error().message().substr(0, kMaxErrorMessageBytes);
    exchange.data = bytes_of(exchange.reply_fields);
    exchange.header = chunk_header(exchange, chunk::kError, error_number(outcome),
                                   static_cast<std::uint16_t>(exchange.data.size()));
  } else if (structured && operation == BlockOperation::kRead) {
    exchange.header = chunk_header(exchange, chunk::kData, exchange.request.range.begin);
  } else if (structured && operation == BlockOperation::kLayout) {
    exchange.reply_fields = describe_layout(exchange);
    exchange.data = bytes_of(exchange.reply_fields);
    exchange.header = chunk_header(exchange, chunk::kBlockStatus, kAllocationContextId);
  } else {
    exchange.header = MessageHeader{kSimpleReplyMagic, error_number(outcome), exchange.cookie};
  }
}

}  // namespace

Result<void> serve_requests(Socket& socket, const Session& session, MemoryBudget& budget,
                            Duration stall_timeout) {
  const Plug plug;
  BufferedInput input{socket};
  ReplyQueue replies{socket, budget, stall_timeout};
  std::optional<HandOffScope> handing_off;
  while (true) {
    const RequestHeader header = TRY(read_header(input));
    handing_off.reset();
    if (header.type == command::kDisconnect) return {};
    const bool fits = header.length <= kMaxPayloadBytes;
    if (header.type == command::kWrite && !fits) {
      return fail(ErrorCode::kInvalid, "a write is past the limit of {} bytes", kMaxPayloadBytes);
    }
    const bool has_payload = fits && (header.type == command::kRead || header.type == command::kWrite);
    std::unique_ptr<Exchange> exchange = replies.admit(has_payload ? header.length : 0);
    exchange->cookie = header.cookie;
    exchange->flags = header.flags;
    if (header.type == command::kWrite) TRY(replies.read_payload(input, *exchange));
    const Result<void> valid = translate(header, session, exchange->request);
    const BlockRequest request = exchange->request;
    // Two words, which a std::function holds without allocating.
    auto done = [structured = session.structured_replies,
                 raw = exchange.release()](const IoOutcome& outcome) {
      compose_reply(*raw, outcome, structured);
      raw->queue.send(std::unique_ptr<Exchange>{raw});
    };
    if (!valid || (request.range.empty() && request.changes_content())) {
      done(IoOutcome::of(valid, IoOutcome::Kind::kRejected));
    } else {
      // A client often has nothing more to ask until its flush has ended.
      if (request.operation == BlockOperation::kFlush) handing_off.emplace();
      session.device->submit(request, done);
    }
  }
}

}  // namespace drover::nbd
