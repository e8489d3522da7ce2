#include "engine/device/process_id.h"

#include <fmt/core.h>

#include <random>

namespace drover {

// Not from the task's runtime, so that a simulation's first seed draws no more numbers than the others.
const std::string& process_id() {
  static const std::string id = [] {
    std::random_device entropy;
    return fmt::format("{:08x}{:08x}", entropy(), entropy());
  }();
  return id;
}

}  // namespace drover
