#pragma once

#include <vector>

#include "manager/client/manager_client.h"
#include "manager/host/filesystems.h"

namespace drover {

// How a volume is to be mounted.
struct MountOrder {
  // A clone has its source's filesystem, whatever would have been made for it.
  bool accepts(const std::string& found, const std::string& wanted) const {
    return wanted.empty() || kernel_driver_for(wanted) == kernel_driver_for(found) ||
           !volume.data_source().empty() || !volume.backing_image().empty();
  }

  ManagerClient manager;
  v1::Volume volume;
  std::string ticket;
  std::string path;
  bool is_read_only = false;
  // Empty if any will do.
  std::string wanted_type;
  std::string mkfs_arguments;
  std::vector<std::string> options;
};

}  // namespace drover
