#include "engine/nbd/handshake.h"

#include <array>
#include <optional>

#include "engine/nbd/wire.h"

namespace drover::nbd {
namespace {

constexpr std::uint32_t kMaxOptionBytes = 64 * kKiB;
constexpr int kMaxOptions = 256;
constexpr std::size_t kLegacyPaddingBytes = 124;

std::optional<std::string> take_string(ByteReader& reader) {
  if (reader.remaining() < sizeof(std::uint32_t)) return std::nullopt;
  const auto length = reader.get<std::uint32_t>();
  if (reader.remaining() < length) return std::nullopt;
  return std::string{text_of(reader.get_bytes(length))};
}

class Negotiation {
 public:
  Negotiation(Socket& socket, const NbdExport& exported) : socket_{socket}, exported_{exported} {}

  Result<Session> run() {
    TRY(greet());
    for (int count = 0; count < kMaxOptions; ++count) {
      const std::string data = TRY(read_option());
      if (option_ == option::kAbort) {
        TRY(reply(option_reply::kAck));
        return Session{};
      }
      TRY(socket_.lacks_tls() ? answer_before_tls(data) : answer(data));
      if (session_.device) return std::move(session_);
    }
    return fail(ErrorCode::kInvalid, "it sent more than the limit of {} options", kMaxOptions);
  }

 private:
  Result<void> greet() {
    constexpr std::uint16_t kFlags = handshake_flag::kFixedNewstyle | handshake_flag::kNoZeroes;
    TRY(socket_.write(ByteWriter{}.put(kGreetingMagic).put(kOptionMagic).put(kFlags).bytes()));
    std::array<std::byte, 4> answer{};
    TRY(socket_.read(answer));
    const auto flags = ByteReader{answer}.get<std::uint32_t>();
    if ((flags & ~std::uint32_t{kFlags}) != 0) return fail(ErrorCode::kInvalid, "it does not speak NBD");
    omit_padding_ = (flags & handshake_flag::kNoZeroes) != 0;
    return {};
  }

  Result<std::string> read_option() {
    std::array<std::byte, 16> header{};
    TRY(socket_.read(header));
    ByteReader reader{header};
    if (reader.get<std::uint64_t>() != kOptionMagic)
      return fail(ErrorCode::kInvalid, "an option has no magic number");
    option_ = reader.get<std::uint32_t>();
    const auto length = reader.get<std::uint32_t>();
    if (length > kMaxOptionBytes) {
      return fail(ErrorCode::kInvalid, "an option is past the limit of {} bytes", kMaxOptionBytes);
    }
    std::string data(length, '\0');
    TRY(socket_.read(mutable_bytes_of(data)));
    return data;
  }

  Result<void> reply(std::uint32_t type, std::string_view data = {}) {
    ByteWriter writer;
    writer.put(kOptionReplyMagic).put(option_).put(type).put(static_cast<std::uint32_t>(data.size()));
    return socket_.write(writer.put_text(data).bytes());
  }

  Result<void> reply_malformed() { return reply(option_reply::kInvalid, "the option is malformed"); }

  Result<void> answer_before_tls(const std::string& data) {
    if (option_ == option::kExportName) return fail(ErrorCode::kDenied, "it does not speak TLS");
    if (option_ != option::kStartTls)
      return reply(option_reply::kTlsRequired, "this server needs TLS and a client certificate");
    if (!data.empty()) return reply_malformed();
    TRY(reply(option_reply::kAck));
    has_started_tls_ = true;
    const Result<void> secured = socket_.secure(Party::kServer);
    return secured ? secured : Error{ErrorCode::kDenied, secured.error().message()};
  }

  Result<void> answer(const std::string& data) {
    switch (option_) {
      case option::kExportName:
        return answer_export_name(data);
      case option::kInfo:
      case option::kGo:
        return answer_info(ByteReader{bytes_of(data)});
      case option::kListMetaContext:
      case option::kSetMetaContext:
        return answer_contexts(ByteReader{bytes_of(data)});
      case option::kList:
        if (!data.empty()) return reply_malformed();
        TRY(reply(option_reply::kServer, ByteWriter{}
                                             .put(static_cast<std::uint32_t>(exported_.name.size()))
                                             .put_text(exported_.name)
                                             .text()));
        return reply(option_reply::kAck);
      case option::kStructuredReply:
        if (!data.empty()) return reply_malformed();
        session_.structured_replies = true;
        return reply(option_reply::kAck);
      case option::kStartTls:
        return has_started_tls_ ? reply(option_reply::kInvalid, "TLS has been started already")
                                : reply(option_reply::kUnsupported);
      default:
        return reply(option_reply::kUnsupported);
    }
  }

  std::uint16_t export_flags(const ExportTraits& traits) const {
    using namespace export_flag;
    return kHasFlags | kFlush | kCache |
           (traits.is_read_only ? kReadOnly : kFua | kTrim | kWriteZeroes | kFastZero) |
           (traits.is_private ? 0 : kMultiConnection) | (session_.structured_replies ? kDontFragment : 0);
  }

  // The old way, in which closing the connection is the only refusal.
  Result<void> answer_export_name(const std::string& name) {
    session_.device = TRY(exported_.open(name));
    socket_.mark_proven();
    const std::string padding(omit_padding_ ? 0 : kLegacyPaddingBytes, '\0');
    const ExportTraits traits = session_.device->traits();
    return socket_.write(
        ByteWriter{}.put(traits.claimed_size).put(export_flags(traits)).put_text(padding).bytes());
  }

  Result<void> answer_info(ByteReader reader) {
    const std::optional<std::string> name = take_string(reader);
    if (!name || reader.remaining() < 2) return reply_malformed();
    const std::size_t wishes = reader.get<std::uint16_t>();
    if (reader.remaining() != 2 * wishes) return reply_malformed();
    auto device = exported_.open(*name);
    if (!device) {
      const bool unknown = device.error().code() == ErrorCode::kNotFound;
      return reply(unknown ? option_reply::kUnknownExport : option_reply::kPolicy, device.error().message());
    }
    if (option_ == option::kGo) socket_.mark_proven();
    const ExportTraits traits = (*device)->traits();
    TRY(reply(option_reply::kInfo,
              ByteWriter{}.put(info::kExport).put(traits.claimed_size).put(export_flags(traits)).text()));
    TRY(reply(option_reply::kInfo, ByteWriter{}
                                       .put(info::kBlockSize)
                                       .put(1U)
                                       .put(std::uint32_t{kBlockBytes})
                                       .put(kMaxPayloadBytes)
                                       .text()));
    if (!traits.description.empty())
      TRY(reply(option_reply::kInfo,
                ByteWriter{}.put(info::kDescription).put_text(traits.description).text()));
    if (option_ == option::kGo) session_.device = std::move(*device);
    return reply(option_reply::kAck);
  }

  Result<void> answer_contexts(ByteReader reader) {
    const bool listing = option_ == option::kListMetaContext;
    if (!listing) session_.block_status = false;
    if (!listing && !session_.structured_replies)
      return reply(option_reply::kInvalid, "structured replies come first");
    if (!take_string(reader) || reader.remaining() < sizeof(std::uint32_t)) return reply_malformed();
    const auto queries = reader.get<std::uint32_t>();
    bool wanted = listing && queries == 0;
    for (std::uint32_t index = 0; index < queries; ++index) {
      const std::optional<std::string> query = take_string(reader);
      if (!query) return reply_malformed();
      wanted |= *query == kAllocationContext || (listing && *query == "base:");
    }
    if (wanted) {
      TRY(reply(option_reply::kMetaContext,
                ByteWriter{}.put(listing ? 0U : kAllocationContextId).put_text(kAllocationContext).text()));
    }
    if (!listing) session_.block_status = wanted;
    return reply(option_reply::kAck);
  }

  Socket& socket_;
  const NbdExport& exported_;
  Session session_;
  std::uint32_t option_ = 0;
  bool omit_padding_ = false;
  bool has_started_tls_ = false;
};

}  // namespace

Result<Session> negotiate(Socket& socket, const NbdExport& exported) {
  return Negotiation{socket, exported}.run();
}

}  // namespace drover::nbd
