#include "engine/nbd/client_handshake.h"

#include <vector>

#include "sparse/base/text.h"

namespace drover::nbd {
namespace {

constexpr std::uint32_t kMaxReplyBytes = 64 * kKiB;
constexpr std::uint32_t kErrorBit = 0x80000000;
constexpr int kMaxRepliesPerOption = 16;

std::string encode_option(std::uint32_t option, std::string_view data = {}) {
  return ByteWriter{}.put(kOptionMagic).put(option).put(static_cast<std::uint32_t>(data.size())).text() +
         std::string{data};
}

std::string counted(std::string_view text) {
  return ByteWriter{}.put(static_cast<std::uint32_t>(text.size())).put_text(text).text();
}

// The data of the replies before the acknowledgement.
Result<std::vector<std::string>> read_replies(Socket& socket, std::uint32_t option) {
  std::vector<std::string> replies;
  while (replies.size() < kMaxRepliesPerOption) {
    std::array<std::byte, 20> header{};
    TRY(socket.read(header));
    ByteReader reader{header};
    if (reader.get<std::uint64_t>() != kOptionReplyMagic || reader.get<std::uint32_t>() != option) break;
    const auto type = reader.get<std::uint32_t>();
    const auto length = reader.get<std::uint32_t>();
    if (length > kMaxReplyBytes) break;
    std::string data(length, '\0');
    TRY(socket.read(mutable_bytes_of(data)));
    if (type == option_reply::kAck) return replies;
    if ((type & kErrorBit) != 0) {
      if (option == option::kStartTls)
        return fail(ErrorCode::kUnavailable, "the NBD server does not speak TLS");
      return fail(type == option_reply::kUnknownExport ? ErrorCode::kNotFound : ErrorCode::kUnavailable,
                  "the NBD server refuses: {}", printable(data));
    }
    replies.push_back(std::move(data));
  }
  return fail(ErrorCode::kUnavailable, "the server's reply is not NBD");
}

std::string encode_go(const std::string& name) {
  return encode_option(option::kGo, counted(name) + ByteWriter{}.put(std::uint16_t{0}).text());
}

Result<ExportTraits> read_export(Socket& socket) {
  std::optional<ExportTraits> traits;
  std::string description;
  for (const std::string& reply : TRY(read_replies(socket, option::kGo))) {
    ByteReader reader{bytes_of(reply)};
    if (reader.remaining() < sizeof(std::uint16_t)) continue;
    const auto type = reader.get<std::uint16_t>();
    if (type == info::kDescription) description = reply.substr(sizeof type);
    if (type != info::kExport || reader.remaining() != 10) continue;
    traits.emplace().claimed_size = reader.get<std::uint64_t>();
    traits->is_read_only = (reader.get<std::uint16_t>() & export_flag::kReadOnly) != 0;
  }
  if (traits) {
    traits->description = std::move(description);
    return *traits;
  }
  return fail(ErrorCode::kUnavailable, "the NBD server did not say how large the export is");
}

}  // namespace

Result<Greeting> greet_server(Socket& socket) {
  Greeting greeting{};
  TRY(socket.read(greeting).while_doing("shake hands by NBD"));
  ByteReader reader{greeting};
  if (reader.get<std::uint64_t>() != kGreetingMagic || reader.get<std::uint64_t>() != kOptionMagic ||
      (reader.get<std::uint16_t>() & kClientFlags) != kClientFlags)
    return fail(ErrorCode::kUnavailable, "the server does not speak NBD's fixed newstyle");
  ByteWriter answer;
  answer.put(kClientFlags);
  if (socket.lacks_tls()) answer.put_text(encode_option(option::kStartTls));
  TRY(socket.write(answer.bytes()));
  if (socket.lacks_tls()) TRY(read_replies(socket, option::kStartTls));
  TRY(socket.secure(Party::kClient));
  return greeting;
}

Result<ExportTraits> choose_export(Socket& socket, const std::string& name) {
  // In one write, which saves two round trips.
  TRY(socket.write(
      bytes_of(encode_option(option::kStructuredReply) +
               encode_option(option::kSetMetaContext,
                             counted(name) + ByteWriter{}.put(1U).text() + counted(kAllocationContext)) +
               encode_go(name))));
  TRY(read_replies(socket, option::kStructuredReply));
  TRY(read_replies(socket, option::kSetMetaContext));
  return read_export(socket);
}

Result<ExportTraits> choose_plain_export(Socket& socket, const std::string& name) {
  TRY(socket.write(bytes_of(encode_go(name))));
  return read_export(socket);
}

}  // namespace drover::nbd
