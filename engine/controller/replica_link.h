#pragma once

#include "engine/concurrency/parallel.h"
#include "engine/nbd/nbd_client.h"
#include "engine/rpc/replica_client.h"

namespace drover {

// A controller's hold on one replica: control calls by gRPC, and block I/O by NBD. Once lost, it stays lost.
// Safe from any thread.
class ReplicaLink {
 public:
  // `attached` is the replica's reply to being attached.
  static Result<std::shared_ptr<ReplicaLink>> connect(const HostPort& address,
                                                      const v1::ReplicaInfo& attached, Duration timeout);
  ReplicaLink(HostPort address, const v1::ReplicaInfo& attached, std::unique_ptr<NbdClient> connection);

  const HostPort& address() const { return address_; }
  std::string url() const { return replica_url(address_); }
  const std::string& id() const { return attachment_.replica_id(); }
  const std::string& instance_id() const { return instance_id_; }
  const v1::Attachment& attachment() const { return attachment_; }
  v1::Peer as_peer() const;

  BlockDevice& device() const { return *connection_; }
  // Its calls end on `stop`, and as soon as the link is lost.
  ReplicaClient client(const std::stop_token& stop = {}) const { return client_.until(lost(), stop); }
  Result<v1::ReplicaInfo> info() const;

  // `request`, addressed to this replica.
  template <class Request>
  Request addressed(Request request) const {
    *request.mutable_attachment() = attachment_;
    return request;
  }

  // The failure of a call on a lost link is that loss.
  template <class T>
  Result<T> explain(Result<T> result) const {
    if (result || !is_lost()) return result;
    return loss();
  }
  static Error loss() {
    return {ErrorCode::kUnavailable, "the replica has stopped, gone silent, or been taken over"};
  }

  std::stop_token lost() const { return connection_->lost(); }
  bool is_lost() const { return lost().stop_requested(); }
  void cut() const { connection_->disconnect(); }

 private:
  const HostPort address_;
  const ReplicaClient client_{address_};
  const v1::Attachment attachment_;
  const std::string instance_id_;
  const std::unique_ptr<NbdClient> connection_;
};

using Link = std::shared_ptr<const ReplicaLink>;

template <class T = void>
struct Outcome {
  Link link;
  Result<T> result;
};

// `action(const ReplicaLink&)` returns a Result<T>.
template <class T = void, class Action>
std::vector<Outcome<T>> on_each(const std::vector<Link>& links, Action action) {
  return in_parallel(
      links, [&action](const Link& link) { return Outcome<T>{link, link->explain<T>(action(*link))}; });
}

}  // namespace drover
