#pragma once

#include "manager/client/manager_client.h"
#include "sparse/transfer/progress.h"

// Waiting for the manager to carry a request through. Each outlasts a restart of the manager, and fails when
// the job does. The work goes on if the caller leaves.
namespace drover {

// Is shown each version of the volume while a wait lasts.
using VolumeObserver = std::function<void(const v1::Volume&)>;

class VolumeWaits {
 public:
  VolumeWaits(const ManagerClient& manager, v1::Volume volume, VolumeObserver observer = {});

  // Until its replicas exist, or its clone has completed.
  Result<v1::Volume> created();
  // Until the snapshot that it is a clone of has been taken.
  Result<v1::Volume> cut();
  // The same, and until it has a replica. Fails with kNoSpace only for a volume that has never held anything.
  Result<v1::Volume> placed();
  Result<v1::Volume> attached(const std::string& ticket);
  // Until it is no longer served, unless others want that, and is at rest unless something else holds it.
  Result<v1::Volume> detached();
  // Only the first of those, and until every client that has lost its ticket is cut off.
  Result<v1::Volume> unserved();
  Result<v1::Volume> expanded(std::uint64_t size);
  Result<v1::Volume> flattened();
  // Until its move or restart has ended.
  Result<v1::Volume> handed_over();
  // Until its scrub has ended, whatever that has found.
  Result<v1::Volume> scrubbed();
  // Until it has as many whole replicas as it should, and no others.
  Result<v1::Volume> healthy();
  Result<v1::Volume> salvaged();
  Result<v1::Volume> reverted();
  Result<v1::Volume> snapshot_taken(const std::string& name);
  Result<void> deleted();

 private:
  Result<v1::Volume> until(const std::function<Result<bool>(const v1::Volume&)>& is_done);
  // Fails, with the volume's reason, once `is_stuck` has been true for `timeout` on end.
  Result<void> check_not_stuck(bool is_stuck, Duration timeout, std::string_view what);

  const ManagerClient manager_;
  v1::Volume volume_;
  const VolumeObserver observer_;
  std::optional<Clock::time_point> stuck_since_;
};

// Asks `is_done` again and again, often at first.
Result<void> poll_until(const ManagerClient& manager,
                        const std::function<Result<bool>(const ManagerClient&)>& is_done);

// Until it is ready, or with `or_awaits_upload` also until a sender is awaited.
Result<v1::Image> await_image(const ManagerClient& manager, const std::string& name, bool or_awaits_upload,
                              const ProgressHandler& on_progress);
Result<void> await_snapshot_deleted(const ManagerClient& manager, const std::string& volume,
                                    const std::string& name);

}  // namespace drover
