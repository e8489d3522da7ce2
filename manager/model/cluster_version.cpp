#include "manager/model/cluster_version.h"

#include <google/protobuf/descriptor.pb.h>

#include <vector>

#include "proto/versioning.pb.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using google::protobuf::FieldDescriptor;

Result<void> check_is_known(const std::string& name, ClusterVersion since, ClusterVersion version) {
  if (since <= version) return {};
  return fail(ErrorCode::kRefused,
              "{} needs cluster version {}, and the cluster is at {}; upgrade the other managers first", name,
              since, version);
}

// `index` is negative for a field that is not repeated.
Result<void> check_value(const Message& record, const FieldDescriptor* field, int index,
                         ClusterVersion version) {
  const google::protobuf::Reflection& values = *record.GetReflection();
  if (field->type() == FieldDescriptor::TYPE_MESSAGE)
    return check_fits_version(
        index < 0 ? values.GetMessage(record, field) : values.GetRepeatedMessage(record, field, index),
        version);
  if (field->type() != FieldDescriptor::TYPE_ENUM) return {};
  const auto* value =
      index < 0 ? values.GetEnum(record, field) : values.GetRepeatedEnum(record, field, index);
  return check_is_known(value->name(), value->options().GetExtension(record::value_since), version);
}

}  // namespace

ClusterVersion version_in(const std::string& value) {
  const std::uint64_t number = parse_unsigned(value).value_or(0);
  return number > UINT32_MAX ? 0 : static_cast<ClusterVersion>(number);
}

Result<void> check_format(const std::string& value, ClusterVersion supported) {
  if (version_in(value) >= kFirstClusterVersion && version_in(value) <= supported) return {};
  if (needs_migration(value))
    return fail(ErrorCode::kRefused,
                "the store's records have format 1; a manager migrates them when it starts");
  if (value.starts_with(kMoved))
    return fail(ErrorCode::kRefused, "the store's records have been moved to another store");
  if (value.starts_with(kArriving))
    return fail(ErrorCode::kRefused, "a move into the store has not finished; run `drover store move` again");
  if (value == kRestoring)
    return fail(ErrorCode::kRefused,
                "a restore into the store has not finished; run `drover store restore` again");
  return fail(ErrorCode::kUnsupported, "the store's records have format {}, which needs a newer Drover",
              quote(value));
}

Result<void> check_fits_version(const Message& record, ClusterVersion version) {
  const google::protobuf::Reflection& values = *record.GetReflection();
  std::vector<const FieldDescriptor*> used;
  values.ListFields(record, &used);
  for (const FieldDescriptor* field : used) {
    TRY(check_is_known(field->json_name(), field->options().GetExtension(record::since), version));
    // Maps hold only text.
    if (field->is_map()) continue;
    if (!field->is_repeated()) TRY(check_value(record, field, -1, version));
    for (int index = 0; field->is_repeated() && index < values.FieldSize(record, field); ++index)
      TRY(check_value(record, field, index, version));
  }
  return {};
}

}  // namespace drover
