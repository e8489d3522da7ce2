#include "csi/controller/references.h"

#include "csi/controller/describe.h"

namespace drover {

Result<void> add_reference(const ManagerClient& manager, const std::string& volume_id) {
  if (!names_snapshot(volume_id)) return {};
  v1::CreateVolumeRequest order;
  order.set_name(volume_name_of(volume_id));
  if (TRY(find_existing(manager, order.name()))) return {};
  order.set_data_source(volume_id);
  order.set_clone_mode(word::kShallow);
  TRY(manager.post<v1::Volume>("/v1/volumes", order));
  return {};
}

Result<void> drop_reference(const ManagerClient& manager, const std::string& volume_id) {
  if (!names_snapshot(volume_id)) return {};
  const Result<void> removed = manager.remove(volume_path(volume_name_of(volume_id)));
  return !removed && removed.error().code() == ErrorCode::kRefused ? Result<void>{} : removed;
}

}  // namespace drover
