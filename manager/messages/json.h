#pragma once

#include <google/protobuf/message.h>

#include <string>

#include "sparse/base/result.h"

namespace drover {

using Message = google::protobuf::Message;

// With every field, also those that are empty or zero.
std::string to_json(const Message& message, bool indented = false);

// Without those fields, so that a manager which does not know a field can read the records that do not use
// it.
std::string to_compact_json(const Message& message);

// A client passes over the fields that a newer manager has added. Nothing else does.
enum class UnknownFields : std::uint8_t { kRefuse, kIgnore };
Result<void> from_json(const std::string& text, Message& message, UnknownFields unknown);

bool are_equal(const Message& left, const Message& right);

}  // namespace drover
