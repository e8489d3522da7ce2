#include "csi/common/in_flight.h"

namespace drover {

Result<InFlight::Claim> InFlight::claim(const std::string& key) {
  std::unique_lock lock{mutex_};
  if (!released_.wait_for(lock, std::chrono::seconds{2}, [&] { return keys_.insert(key).second; }))
    return fail(ErrorCode::kCancelled, "another call about {} is under way", key);
  return Claim{this, [this, key](void* /*unowned*/) {
                 const std::scoped_lock releasing{mutex_};
                 keys_.erase(key);
                 released_.notify_all();
               }};
}

}  // namespace drover
