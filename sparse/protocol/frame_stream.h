#pragma once

#include "sparse/protocol/native_wire.h"
#include "sparse/protocol/sync_client.h"

namespace drover {

// Pipelines frames on one connection. Each reply acknowledges the oldest frame that had none.
class FrameStream {
 public:
  // `policy` is shared by the sender's `streams`, which share its link.
  FrameStream(Sending& sending, SyncClient& client, const native::OpenReply& opened,
              CompressionPolicy& policy, unsigned streams = 1);

  // Sends all that `planner` gives. A failure requests `abort`.
  Result<void> send_all(Planner& planner, const std::stop_source& abort);
  Result<void> await_acknowledgements();

 private:
  class SendLane;

  Result<void> send(Bytes head, Bytes payload);
  Result<void> read_acknowledgement();

  Sending& sending_;
  SyncClient& client_;
  const native::OpenReply opened_;
  CompressionPolicy& policy_;
  const unsigned streams_;
  std::size_t unacknowledged_ = 0;
};

}  // namespace drover
