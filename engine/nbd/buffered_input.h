#pragma once

#include <vector>

#include "engine/nbd/request_memory.h"
#include "sparse/net/socket.h"

namespace drover::nbd {

// Takes many small messages from a socket in one system call. Large payloads bypass the buffer. It pulls the
// thread's plug before each call.
class BufferedInput {
 public:
  explicit BufferedInput(Socket& socket);

  Result<void> read(MutableBytes into);

 private:
  Socket& socket_;
  const Payload storage_;
  Bytes pending_;
  bool expects_large_ = false;
};

}  // namespace drover::nbd
