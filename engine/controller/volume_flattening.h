#pragma once

#include "engine/controller/served_volume.h"

namespace drover {

// A linked or lazy clone's dependencies on its source, and the order to end them.
class VolumeFlattening {
 public:
  explicit VolumeFlattening(ServedVolume& volume) : volume_{volume} {}

  Result<void> set_order(const v1::FlattenOrder& order);
  Result<v1::Dependencies> dependencies();

 private:
  ServedVolume& volume_;
};

}  // namespace drover
