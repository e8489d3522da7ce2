#include "manager/rest/openapi.h"

#include <nlohmann/json.hpp>

#include <sstream>

#include "proto/manager.pb.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

namespace pb = google::protobuf;
using Json = nlohmann::json;

constexpr std::string_view kContract =
#include "proto/manager.proto.inc"
    ;

// By "Message" and "Message.field". Generated descriptors carry no comments.
std::map<std::string, std::string> read_comments() {
  constexpr std::string_view kMessage = "message ";
  std::map<std::string, std::string> comments;
  std::istringstream lines{std::string{kContract}};
  std::string message;
  std::string comment;
  for (std::string line; std::getline(lines, line);) {
    const std::string_view text = trim(line);
    if (text.starts_with("//")) {
      comment += text.substr(2);
      continue;
    }
    const std::string_view declared = text.substr(0, std::min(text.find(" ="), text.find(" {")));
    const std::string_view name = declared.substr(declared.rfind(' ') + 1);
    if (text.starts_with(kMessage)) message = name;
    if (!comment.empty())
      comments[text.starts_with(kMessage) ? message : fmt::format("{}.{}", message, name)] = trim(comment);
    comment.clear();
  }
  return comments;
}

class Schemas {
 public:
  Json reference_to(const pb::Descriptor& type) {
    if (type.full_name() == "google.protobuf.Timestamp") return {{"type", "string"}, {"format", "date-time"}};
    if (!schemas_.contains(type.name())) {
      Json properties = Json::object();
      for (int index = 0; index < type.field_count(); ++index) {
        const pb::FieldDescriptor& field = *type.field(index);
        properties[field.json_name()] = described(schema_of(field), type.name() + "." + field.name());
      }
      schemas_[type.name()] = described(
          {{"type", "object"}, {"properties", properties}, {"additionalProperties", false}}, type.name());
    }
    return {{"$ref", "#/components/schemas/" + type.name()}};
  }

  Json content_of(const pb::Descriptor* type) {
    return {
        {"application/json", {{"schema", type == nullptr ? Json{{"type", "object"}} : reference_to(*type)}}}};
  }

  const Json& all() const { return schemas_; }

 private:
  Json described(Json schema, const std::string& name) const {
    if (const auto found = comments_.find(name); found != comments_.end())
      schema["description"] = found->second;
    return schema;
  }

  Json schema_of_one(const pb::FieldDescriptor& field) {
    switch (field.type()) {
      case pb::FieldDescriptor::TYPE_MESSAGE:
        return reference_to(*field.message_type());
      case pb::FieldDescriptor::TYPE_BOOL:
        return {{"type", "boolean"}};
      case pb::FieldDescriptor::TYPE_STRING:
        return {{"type", is_size_field(field) ? Json::array({"string", "integer"}) : Json("string")}};
      case pb::FieldDescriptor::TYPE_UINT64:
        return {{"type", "string"}, {"pattern", "^[0-9]+$"}};
      default:
        return {{"type", "integer"}};
    }
  }

  Json schema_of(const pb::FieldDescriptor& field) {
    if (field.is_map())
      return {{"type", "object"},
              {"additionalProperties", schema_of_one(*field.message_type()->map_value())}};
    return field.is_repeated() ? Json{{"type", "array"}, {"items", schema_of_one(field)}}
                               : schema_of_one(field);
  }

  const std::map<std::string, std::string> comments_ = read_comments();
  Json schemas_ = Json::object();
};

Json parameters_of(const Route& route) {
  Json parameters = Json::array();
  const Json text{{"type", "string"}};
  for (std::size_t open = route.path.find('{'); open != std::string::npos;
       open = route.path.find('{', open + 1)) {
    const std::string name = route.path.substr(open + 1, route.path.find('}', open) - open - 1);
    parameters.push_back({{"name", name}, {"in", "path"}, {"required", true}, {"schema", text}});
  }
  for (const auto& [name, description] : route.query)
    parameters.push_back({{"name", name}, {"in", "query"}, {"description", description}, {"schema", text}});
  return parameters;
}

}  // namespace

std::string describe_as_openapi(const std::vector<Route>& routes) {
  Schemas schemas;
  Json paths;
  for (const Route& route : routes) {
    if (route.content_type != kJsonContentType) continue;
    Json& operation = paths[route.path][to_lower(route.method)];
    operation = {{"operationId", route.id}, {"summary", route.summary}, {"parameters", parameters_of(route)}};
    if (route.request != nullptr) operation["requestBody"]["content"] = schemas.content_of(route.request);
    const auto add_reply = [&](const char* status, const char* description, const pb::Descriptor* type) {
      operation["responses"][status] = {{"description", description}, {"content", schemas.content_of(type)}};
    };
    add_reply("200", route.may_create ? "It exists already, as asked for" : "Done, or accepted", route.reply);
    if (route.may_create) add_reply("201", "Accepted", route.reply);
    add_reply("default", "What is wrong", v1::Problem::descriptor());
  }
  const Json document{{"openapi", "3.1.0"},
                      {"info", {{"title", "Drover manager"}, {"version", DROVER_VERSION}}},
                      {"paths", paths},
                      {"components", {{"schemas", schemas.all()}}}};
  return document.dump(2);
}

}  // namespace drover
