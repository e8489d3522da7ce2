#pragma once

#include <memory>

#include "engine/nbd/nbd_server.h"

namespace drover::nbd {

struct Session {
  std::unique_ptr<BlockDevice> device;  // Null if the client left politely.
  bool structured_replies = false;
  bool block_status = false;
};

Result<Session> negotiate(Socket& socket, const NbdExport& exported);

}  // namespace drover::nbd
