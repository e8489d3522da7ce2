#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <stop_token>
#include <string>

#include "engine/nbd/nbd_client.h"
#include "engine/rpc/replica_client.h"

namespace drover {

// A controller's hold on one replica: control calls by gRPC, and block I/O by NBD. Safe from any thread.
class ReplicaLink final : public BlockDevice {
 public:
  // Waits up to `timeout` for the replica to come up, and takes it over from any earlier controller.
  static Result<std::unique_ptr<ReplicaLink>> attach(const HostPort& address, Duration timeout,
                                                     const std::stop_token& stop);
  ReplicaLink(HostPort address, ReplicaClient client, v1::Attachment attachment, Duration timeout,
              std::unique_ptr<NbdClient> connection);

  const HostPort& address() const { return address_; }
  const ReplicaClient& client() const { return client_; }
  const v1::Attachment& attachment() const { return attachment_; }
  Result<v1::ReplicaInfo> info() const;

  std::uint64_t size() const override { return size_; }
  void submit(const BlockRequest& request, Completion done) override;

  bool is_connected() const { return connection()->is_connected(); }
  // Whether a crash of the replica could lose a write that was acknowledged.
  bool has_unflushed_writes() const { return flushed_writes_ < acknowledged_writes_; }
  // Only the same replica, not taken over since, is accepted. Unflushed writes are forgotten.
  Result<void> reconnect();

 private:
  std::shared_ptr<NbdClient> connection() const;
  void note_flushed(std::uint64_t writes);

  const HostPort address_;
  const ReplicaClient client_;
  const v1::Attachment attachment_;
  const Duration timeout_;
  const std::uint64_t size_;
  std::atomic<std::uint64_t> acknowledged_writes_ = 0;
  std::atomic<std::uint64_t> flushed_writes_ = 0;
  mutable std::mutex connection_mutex_;
  std::shared_ptr<NbdClient> connection_;
};

}  // namespace drover
