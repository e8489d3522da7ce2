#include "manager/model/json.h"

#include <google/protobuf/util/json_util.h>
#include <google/protobuf/util/message_differencer.h>

namespace drover {

namespace util = google::protobuf::util;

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
  return util::MessageDifferencer::Equals(left, right);
}

}  // namespace drover
