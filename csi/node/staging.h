#pragma once

#include "csi/node/node_calls.h"

namespace drover {

// One NodeStageVolume call.
struct Staging {
  const NodeCall& call;
  const spec::NodeStageVolumeRequest& request;
  Access access;
  v1::Volume volume;

  // A static PV's own attributes come first.
  std::string setting(const char* key) const {
    if (request.volume_context().contains(key)) return request.volume_context().at(key);
    return volume.labels().contains(key) ? volume.labels().at(key) : "";
  }

  // Empty if the class leaves it open.
  std::string wanted_type() const { return access.fs_type.empty() ? setting(kFsTypeKey) : access.fs_type; }

  // A clone has its source's filesystem, whatever its own class would make.
  bool accepts(const std::string& found, const std::string& wanted) const {
    return wanted.empty() || kernel_driver_for(wanted) == kernel_driver_for(found) ||
           !volume.data_source().empty() || !volume.backing_image().empty();
  }
};

}  // namespace drover
