#include "engine/controller/replica_link.h"

namespace drover {
namespace {

constexpr Duration kRetryPause = std::chrono::milliseconds{50};

Result<std::unique_ptr<NbdClient>> connect_nbd(const HostPort& address, const v1::Attachment& attachment,
                                               Duration timeout) {
  return NbdClient::connect(address.with_port_offset(kReplicaNbdPortOffset), export_name_of(attachment),
                            timeout)
      .while_doing("connect to the replica " + replica_url(address));
}

}  // namespace

Result<std::unique_ptr<ReplicaLink>> ReplicaLink::attach(const HostPort& address, Duration timeout,
                                                         const std::stop_token& stop) {
  const ReplicaClient client{address};
  const Clock::time_point deadline = Clock::now() + timeout;
  auto info = client.get(stop);
  while (!info && info.error().code() == ErrorCode::kUnavailable && Clock::now() < deadline) {
    TRY(sleep_until(Clock::now() + kRetryPause, stop));
    info = client.get(stop);
  }
  v1::ReplicaAttachRequest request;
  request.set_replica_id(TRY(std::move(info)).replica_id());
  v1::Attachment attachment = TRY(client.attach(request));
  auto connection = TRY(connect_nbd(address, attachment, timeout));
  return std::make_unique<ReplicaLink>(address, client, std::move(attachment), timeout,
                                       std::move(connection));
}

ReplicaLink::ReplicaLink(HostPort address, ReplicaClient client, v1::Attachment attachment, Duration timeout,
                         std::unique_ptr<NbdClient> connection)
    : address_{std::move(address)},
      client_{std::move(client)},
      attachment_{std::move(attachment)},
      timeout_{timeout},
      size_{connection->size()},
      connection_{std::move(connection)} {}

Result<v1::ReplicaInfo> ReplicaLink::info() const {
  v1::ReplicaInfo info = TRY(client_.get());
  if (info.replica_id() == attachment_.replica_id()) return info;
  return fail(ErrorCode::kRefused, "another replica has taken the address {}", replica_url(address_));
}

void ReplicaLink::submit(const BlockRequest& request, Completion done) {
  if (request.operation == BlockOperation::kFlush) {
    done = [this, covered = acknowledged_writes_.load(), next = std::move(done)](Result<void> outcome) {
      if (outcome) note_flushed(covered);
      next(std::move(outcome));
    };
  } else if (request.changes_content() && !request.durable) {
    done = [this, next = std::move(done)](Result<void> outcome) {
      if (outcome) ++acknowledged_writes_;
      next(std::move(outcome));
    };
  }
  connection()->submit(request, std::move(done));
}

Result<void> ReplicaLink::reconnect() {
  std::shared_ptr<NbdClient> fresh = TRY(connect_nbd(address_, attachment_, timeout_));
  note_flushed(acknowledged_writes_);
  const std::scoped_lock lock{connection_mutex_};
  connection_.swap(fresh);
  return {};
}

std::shared_ptr<NbdClient> ReplicaLink::connection() const {
  const std::scoped_lock lock{connection_mutex_};
  return connection_;
}

void ReplicaLink::note_flushed(std::uint64_t writes) {
  for (std::uint64_t seen = flushed_writes_;
       seen < writes && !flushed_writes_.compare_exchange_weak(seen, writes);) {
  }
}

}  // namespace drover
