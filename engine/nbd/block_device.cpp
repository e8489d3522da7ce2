#include "engine/nbd/block_device.h"

#include <future>

#include "engine/concurrency/plug.h"

namespace drover {

Result<void> BlockDevice::run(const BlockRequest& request) {
  const auto outcome = std::make_shared<std::promise<Result<void>>>();
  std::future<Result<void>> completed = outcome->get_future();
  submit(request, [outcome](Result<void> result) { outcome->set_value(std::move(result)); });
  Plug::pull();
  return completed.get();
}

}  // namespace drover
