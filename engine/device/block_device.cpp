#include "engine/device/block_device.h"

#include "engine/concurrency/plug.h"
#include "sparse/base/task.h"

namespace drover {

IoOutcome BlockDevice::run(const BlockRequest& request) {
  const Future<IoOutcome> outcome;
  submit(request, [outcome](IoOutcome result) { outcome.set(std::move(result)); });
  Plug::pull();
  return outcome.get();
}

}  // namespace drover
