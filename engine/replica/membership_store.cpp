#include "engine/replica/membership_store.h"

#include "sparse/disk/descriptors.h"

namespace drover {

Result<void> MembershipStore::amend(const std::function<void(VolumeRecord&)>& edit) {
  const SpareDescriptors spares;
  Result<void> stored = reserve_.with_room([&]() -> Result<void> {
    TRY(file_.replace([&edit](VolumeRecord& record) {
      VolumeRecord edited = record;
      edit(edited);
      copy_membership_keys(edited, record);
    }));
    return {};
  });
  if (stored) reserve_.refill();
  changes_.notify();
  return stored;
}

Result<void> MembershipStore::check_id(const std::string& replica_id) {
  const std::string ours = read().replica_id;
  if (replica_id == ours) return {};
  return fail(ErrorCode::kDenied, "another replica has taken this address: it is {}, not {}", ours,
              replica_id);
}

}  // namespace drover
