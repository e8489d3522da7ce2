#include <nlohmann/json.hpp>

#include "manager/rest/route.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using google::protobuf::FieldDescriptor;
using Json = nlohmann::json;

Result<void> set_labels(Message& request, const FieldDescriptor& field, const Json& value) {
  if (!value.is_object()) return fail(ErrorCode::kInvalid, "it must be an object, not {}", value.type_name());
  for (const auto& [key, text] : value.items()) {
    if (!text.is_string()) return fail(ErrorCode::kInvalid, "the value of {} must be a string", quote(key));
  }
  const std::unique_ptr<Message> labels{request.New()};
  TRY(from_json(Json::object({{field.json_name(), value}}).dump(), *labels, UnknownFields::kRefuse));
  request.MergeFrom(*labels);
  return {};
}

Result<std::uint64_t> whole_number_in(const Json& value, std::uint64_t limit) {
  const auto number = value.is_string()            ? parse_unsigned(value.get<std::string>())
                      : value.is_number_unsigned() ? std::optional{value.get<std::uint64_t>()}
                                                   : std::nullopt;
  if (number && *number <= limit) return *number;
  return fail(ErrorCode::kInvalid, "it must be a whole number from 0 to {}", limit);
}

Result<void> set_field(Message& request, const FieldDescriptor& field, const Json& value) {
  const google::protobuf::Reflection& fields = *request.GetReflection();
  if (value.is_null()) return {};
  if (field.is_map()) return set_labels(request, field, value);
  if (field.type() == FieldDescriptor::TYPE_BOOL) {
    if (!value.is_boolean() && !value.is_string())
      return fail(ErrorCode::kInvalid, "it must be true or false");
    fields.SetBool(&request, &field,
                   value.is_boolean() ? value.get<bool>() : TRY(parse_boolean(value.get<std::string>())));
  } else if (field.type() == FieldDescriptor::TYPE_UINT32) {
    fields.SetUInt32(&request, &field, static_cast<std::uint32_t>(TRY(whole_number_in(value, UINT32_MAX))));
  } else if (field.type() == FieldDescriptor::TYPE_UINT64) {
    fields.SetUInt64(&request, &field, TRY(whole_number_in(value, INT64_MAX)));
  } else if (value.is_number() && is_size_field(field)) {
    fields.SetString(&request, &field, value.dump());
  } else {
    if (!value.is_string())
      return fail(ErrorCode::kInvalid, "it must be a string, not {}", value.type_name());
    fields.SetString(&request, &field, value.get<std::string>());
  }
  return {};
}

Error unknown_field(const std::string& name, const google::protobuf::Descriptor& type) {
  std::string known;
  for (int index = 0; index < type.field_count(); ++index)
    known += (index > 0 ? ", " : "") + type.field(index)->json_name();
  return fail(ErrorCode::kInvalid, "unknown field {}; the fields are: {}", quote(name),
              known.empty() ? "none" : known);
}

}  // namespace

Result<void> parse_request_body(const std::string& body, Message& request) {
  const std::string text = TRY(decode_text_file(body).while_doing("malformed JSON"));
  if (trim(text).empty()) return {};
  Json object;
  try {
    object = Json::parse(text);
  } catch (const Json::exception& error) {
    std::string_view detail = error.what();
    // What it was reading may be a URL with a password.
    detail = detail.substr(0, detail.find("; last read"));
    return fail(ErrorCode::kInvalid, "malformed JSON: {:.200}",
                printable(detail.substr(detail.find("] ") + 2)));
  }
  if (!object.is_object())
    return fail(ErrorCode::kInvalid, "the body must be a JSON object, not {}", object.type_name());
  const google::protobuf::Descriptor& type = *request.GetDescriptor();
  for (const auto& [name, value] : object.items()) {
    const FieldDescriptor* field = type.FindFieldByCamelcaseName(name);
    if (field == nullptr) return unknown_field(name, type);
    TRY(set_field(request, *field, value).while_doing(name));
  }
  return {};
}

}  // namespace drover
