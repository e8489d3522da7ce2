#pragma once

#include "manager/client/waits.h"
#include "manager/frontend/controller_locator.h"

namespace drover {

std::string host_name();
// The same for every mount on this machine.
std::string own_mount_ticket();

// Takes a ticket for this host, and gives the volume as the manager has answered. Unless the request names a
// node, it asks for the controller to run on this machine, if that is one node and the volume has no other
// client.
Result<v1::Volume> take_ticket(const ManagerClient& manager, const std::string& volume,
                               v1::AttachRequest request);
Result<v1::Volume> release_ticket(const ManagerClient& manager, const std::string& volume,
                                  const std::string& ticket);

// Renews a connect ticket until the client's stop. Fails once the volume is deleted or the ticket revoked.
Result<void> keep_renewing(const ManagerClient& manager, const TicketRef& held,
                           const v1::AttachRequest& request);

}  // namespace drover
