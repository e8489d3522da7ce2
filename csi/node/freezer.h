#pragma once

#include "csi/node/node_calls.h"

namespace drover {

// Until the manager's client is stopped: freezes each of this node's filesystems that a snapshot waits for,
// tells the manager, and thaws it once the snapshot is taken. It first thaws whatever an earlier driver has
// left frozen.
void serve_freezes(const NodeCall& call);

}  // namespace drover
