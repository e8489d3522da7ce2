#pragma once

#include "csi/common/ids.h"
#include "manager/client/manager_client.h"

// A static PV may have a snapshot's id for its volume's. A shallow volume stands for it while it is
// published.
namespace drover {

// Makes that, if the id is a snapshot's and it is not there.
Result<void> add_reference(const ManagerClient& manager, const std::string& volume_id);
// Deletes it, unless a node still has it.
Result<void> drop_reference(const ManagerClient& manager, const std::string& volume_id);

}  // namespace drover
