#pragma once

#include <grpcpp/grpcpp.h>

#include <atomic>
#include <functional>

#include "manager/store/etcd_store.h"
#include "sparse/base/time.h"

// Heavy, as it has gRPC.

namespace drover {

// The channels to an etcd cluster. Calls go to one member until that fails. Safe from any thread.
class EtcdMembers {
 public:
  using Channel = std::shared_ptr<grpc::Channel>;
  using Attempt = std::function<grpc::Status(const Channel&, grpc::ClientContext&)>;

  explicit EtcdMembers(const EtcdOptions& options);

  // One try, with a deadline. If the member is to blame, the next call goes to another.
  Result<void> call_once(const Attempt& attempt, Duration deadline);
  // For what is safe to repeat: each member in turn, until one answers.
  Result<void> call_any(const Attempt& attempt);

  // For streams.
  std::size_t current() const { return current_ % channels_.size(); }
  const Channel& channel(std::size_t member) const { return channels_[member]; }
  // A member that is cut off from the others then refuses, and does not hang.
  static void require_leader(grpc::ClientContext& context) { context.AddMetadata("hasleader", "true"); }
  Error blame(std::size_t member, const grpc::Status& status);

 private:
  const std::vector<HostPort> addresses_;
  std::vector<Channel> channels_;
  std::atomic<std::size_t> current_ = 0;
};

// Longer than a healthy cluster takes to elect a leader.
inline constexpr Duration kEtcdDeadline = std::chrono::milliseconds{2500};

}  // namespace drover
