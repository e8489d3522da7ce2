#pragma once

#include "engine/frontend/front_end_options.h"
#include "manager/client/manager_client.h"

namespace drover {

// One volume, by id, and a ticket on it.
struct TicketRef {
  std::string volume;
  std::string volume_id;
  std::string ticket;
};

// Fails with kNotFound if the volume has been deleted. With a revision, it waits a moment for a later one.
Result<v1::Volume> get_live_volume(const ManagerClient& manager, const TicketRef& held,
                                   std::uint64_t known_revision = 0);
// The ticket is gone, and not merely missing from a record that is older than its replicas.
bool is_revoked(const v1::Volume& volume, const TicketRef& held);
Error revocation_of(const TicketRef& held);

// Asks all the managers at once, so that one which has been lost with the controller's node delays nothing.
// It gives up once the volume is deleted, or the ticket revoked. A lease that has lapsed may be taken again,
// so for a lease only its holder can tell the second.
ControllerLocator locator_for(const ManagerClient& manager, TicketRef held, bool is_lease);

}  // namespace drover
