#include "engine/device/block_device.h"

#include "engine/concurrency/plug.h"
#include "sparse/base/task.h"

namespace drover {

Result<void> BlockDevice::run(const BlockRequest& request) {
  const Future<Result<void>> outcome;
  submit(request, [outcome](Result<void> result) { outcome.set(std::move(result)); });
  Plug::pull();
  return outcome.get();
}

}  // namespace drover
