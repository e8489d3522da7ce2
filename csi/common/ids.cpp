#include "csi/common/ids.h"

#include "engine/device/export_names.h"
#include "manager/messages/urls.h"
#include "sparse/base/hash.h"

namespace drover {

Result<void> require(std::string_view field, const std::string& value) {
  return value.empty() ? fail(ErrorCode::kInvalid, "{}: it is required", field) : Result<void>{};
}

std::string record_name_for(const std::string& name) {
  if (check_record_name(name) && name != "volume-head") return name;
  Sha256 hash;
  hash.add(bytes_of(name));
  return fmt::format("csi-{:.40}", hash.finish_hex());
}

Result<void> check_volume_id(const std::string& id) {
  return check_record_name(volume_name_of(id)).while_doing("volume_id");
}

bool names_snapshot(const std::string& volume_id) {
  const Result<DataSource> source = parse_data_source(volume_id);
  return source && !source->snapshot.empty();
}

std::string volume_name_of(const std::string& volume_id) {
  return names_snapshot(volume_id) ? record_name_for(volume_id) : volume_id;
}

Result<DataSource> parse_snapshot_id(const std::string& id) {
  TRY(require("snapshot_id", id));
  if (id.find("://") == std::string::npos)
    return fail(ErrorCode::kNotFound, "snapshot {} not found", quote_redacted(id));
  if (Result<DataSource> source = parse_data_source(id); source && !source->is_live()) return source;
  return fail(ErrorCode::kInvalid, "snapshot_id: {} is not snap://VOLUME/SNAPSHOT or bk://VOLUME/BACKUP",
              quote_redacted(id));
}

std::string endpoint_for(const std::string& endpoint, const std::string& node_id) {
  return fmt::format("{}{}{}", endpoint, kClientsInfix, ticket_for(node_id));
}

std::string ticket_for(const std::string& node_id) { return "csi-" + record_name_for(node_id); }

}  // namespace drover
