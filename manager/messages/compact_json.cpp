// protobuf's printer converts the descriptors anew for each call, which took a tenth of a busy manager's
// time. This writes the same JSON for the usual kinds of field, and leaves a message with any other to that
// printer.

#include <fmt/format.h>
#include <google/protobuf/timestamp.pb.h>
#include <google/protobuf/util/json_util.h>
#include <google/protobuf/util/time_util.h>

#include <algorithm>
#include <vector>

#include "manager/messages/json.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using google::protobuf::FieldDescriptor;

void write_message(const Message& message, std::string& out);

void write_text(std::string_view text, std::string& out) {
  // No parser would take the record.
  if (!is_utf8(text)) return write_text(printable(text), out);
  out += '"';
  for (const char each : text) {
    if (each == '"' || each == '\\') out += '\\';
    static_cast<unsigned char>(each) < ' ' ? void(out += fmt::format("\\u{:04x}", each)) : void(out += each);
  }
  out += '"';
}

// `index` is negative for a field that is not repeated.
void write_value(const Message& message, const FieldDescriptor* field, int index, std::string& out) {
  const google::protobuf::Reflection& values = *message.GetReflection();
  const bool is_single = index < 0;
  std::string scratch;
  switch (field->type()) {
    case FieldDescriptor::TYPE_MESSAGE:
      return write_message(
          is_single ? values.GetMessage(message, field) : values.GetRepeatedMessage(message, field, index),
          out);
    case FieldDescriptor::TYPE_STRING:
      return write_text(is_single ? values.GetStringReference(message, field, &scratch)
                                  : values.GetRepeatedStringReference(message, field, index, &scratch),
                        out);
    case FieldDescriptor::TYPE_ENUM:
      return write_text(values.GetEnum(message, field)->name(), out);
    case FieldDescriptor::TYPE_UINT64:
      return write_text(std::to_string(values.GetUInt64(message, field)), out);
    case FieldDescriptor::TYPE_UINT32:
      return void(out += std::to_string(values.GetUInt32(message, field)));
    case FieldDescriptor::TYPE_INT32:
      return void(out += std::to_string(values.GetInt32(message, field)));
    default:
      return void(out += values.GetBool(message, field) ? "true" : "false");
  }
}

bool is_written_here(const FieldDescriptor* field) {
  switch (field->type()) {
    case FieldDescriptor::TYPE_MESSAGE:
    case FieldDescriptor::TYPE_STRING:
      return !field->is_map();
    case FieldDescriptor::TYPE_ENUM:
    case FieldDescriptor::TYPE_UINT64:
    case FieldDescriptor::TYPE_UINT32:
    case FieldDescriptor::TYPE_INT32:
    case FieldDescriptor::TYPE_BOOL:
      return !field->is_repeated();
    default:
      return false;
  }
}

void write_field(const Message& message, const FieldDescriptor* field, std::string& out) {
  out.append("\"").append(field->json_name()).append("\":");
  if (!field->is_repeated()) return write_value(message, field, -1, out);
  for (int index = 0; index < message.GetReflection()->FieldSize(message, field); ++index)
    write_value(message, field, index, out += index == 0 ? '[' : ',');
  out += ']';
}

void write_message(const Message& message, std::string& out) {
  if (const auto* stamp = google::protobuf::DynamicCastToGenerated<google::protobuf::Timestamp>(&message))
    return write_text(google::protobuf::util::TimeUtil::ToString(*stamp), out);
  std::vector<const FieldDescriptor*> fields;
  message.GetReflection()->ListFields(message, &fields);
  if (!std::ranges::all_of(fields, is_written_here)) {
    std::string text;
    CHECK(google::protobuf::util::MessageToJsonString(message, &text).ok());
    return void(out += text);
  }
  out += '{';
  for (const FieldDescriptor* field : fields)
    write_field(message, field, field == fields.front() ? out : out += ',');
  out += '}';
}

}  // namespace

std::string to_compact_json(const Message& message) {
  std::string text;
  write_message(message, text);
  return text;
}

}  // namespace drover
