#include "manager/messages/json.h"

#include <google/protobuf/io/zero_copy_stream_impl_lite.h>
#include <google/protobuf/util/json_util.h>

namespace drover {
namespace {

namespace util = google::protobuf::util;

// Needs the message's size to have been computed.
std::string canonical_bytes_of(const Message& message, std::size_t size) {
  std::string bytes(size, '\0');
  google::protobuf::io::ArrayOutputStream buffer{bytes.data(), static_cast<int>(size)};
  google::protobuf::io::CodedOutputStream stream{&buffer};
  stream.SetSerializationDeterministic(true);
  message.SerializeWithCachedSizes(&stream);
  stream.Trim();
  return bytes;
}

}  // namespace

std::string to_json(const Message& message, bool indented) {
  util::JsonPrintOptions options;
  options.always_print_primitive_fields = true;
  options.add_whitespace = indented;
  std::string text;
  CHECK(util::MessageToJsonString(message, &text, options).ok());
  return text;
}

Result<void> from_json(const std::string& text, Message& message, UnknownFields unknown) {
  util::JsonParseOptions options;
  options.ignore_unknown_fields = unknown == UnknownFields::kIgnore;
  const auto status = util::JsonStringToMessage(text, &message, options);
  return status.ok() ? Result<void>{} : Error{ErrorCode::kInvalid, status.message().as_string()};
}

bool are_equal(const Message& left, const Message& right) {
  const std::size_t size = left.ByteSizeLong();
  return size == right.ByteSizeLong() && canonical_bytes_of(left, size) == canonical_bytes_of(right, size);
}

}  // namespace drover
