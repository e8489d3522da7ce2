#pragma once

#include "engine/concurrency/change_signal.h"
#include "engine/concurrency/parallel.h"
#include "engine/membership/membership_events.h"
#include "engine/nbd/nbd_client.h"
#include "engine/rpc/replica_client.h"
#include "sparse/base/mutex.h"

namespace drover {

// How near a replica is to its controller, the nearest last.
enum class Proximity : std::uint8_t { kRemote, kSameHost, kSameProcess };

// A controller's hold on one replica: control calls by gRPC, and block I/O by NBD. Once lost, it stays lost.
// Safe from any task.
class ReplicaLink {
 public:
  // `changes` is signalled when the link is lost, and when the replica pushes a change.
  ReplicaLink(Member member, bool supports_format_2, Proximity proximity,
              std::unique_ptr<NbdClient> connection, ChangeSignal& changes);

  const Member& member() const { return member_; }
  const HostPort& address() const { return member_.address; }
  std::string url() const { return replica_url(address()); }
  const std::string& id() const { return member_.replica_id; }
  // Whether its process knows the calls of format 2, whichever format its directory has.
  bool supports_format_2() const { return supports_format_2_; }
  Proximity proximity() const { return proximity_; }
  // For one call.
  v1::Attachment attachment() const;
  v1::Peer as_peer() const;

  BlockDevice& device() const { return *connection_; }
  // Its calls end on `stop`, and as soon as the link is lost.
  ReplicaClient client(const std::stop_token& stop = {}) const { return client_.until(lost(), stop); }
  Result<v1::ReplicaInfo> info() const;
  // As the replica last pushed it.
  v1::ReplicaHealth health() const;

  // `request`, addressed to this replica.
  template <class Request>
  Request addressed(Request request) const {
    *request.mutable_attachment() = attachment();
    return request;
  }

  // The failure of a call on a lost link is that loss, and its outcome is unknown.
  template <class ResultType>
  ResultType explain(ResultType result) const {
    if (result || !is_lost()) return result;
    return connection_loss();
  }

  std::stop_token lost() const { return connection_->lost(); }
  bool is_lost() const { return lost().stop_requested(); }
  void cut() const { connection_->disconnect(); }

 private:
  void follow_health(const std::stop_token& stop);

  const Member member_;
  const bool supports_format_2_;
  const Proximity proximity_;
  const ReplicaClient client_{member_.address, KeepAlive::kRare};
  mutable std::atomic<std::uint64_t> calls_ = 0;
  const std::unique_ptr<NbdClient> connection_;
  ChangeSignal& changes_;
  const std::stop_callback<std::function<void()>> on_loss_{lost(), [this] { changes_.notify(); }};

  mutable Mutex mutex_;
  v1::ReplicaHealth health_ GUARDED_BY(mutex_);
  Task follower_;
};

using Link = std::shared_ptr<const ReplicaLink>;

// Makes a volume's links. The last holder of a link may be an I/O completion, which must not wait for it to
// close, so a task of its own does that. Destruction waits until every link has closed.
class LinkFactory {
 public:
  LinkFactory(Duration timeout, std::string own_host, ChangeSignal& changes)
      : timeout_{timeout}, own_host_{std::move(own_host)}, changes_{changes} {}
  ~LinkFactory();

  // `attached` is the replica's reply to being attached.
  Result<Link> connect(const HostPort& address, const ReplicaStatus& attached);

 private:
  void close(const ReplicaLink* link);

  const Duration timeout_;
  const std::string own_host_;
  ChangeSignal& changes_;
  Mutex mutex_;
  CondVar closed_;
  std::uint64_t made_ GUARDED_BY(mutex_) = 0;
  std::size_t open_ GUARDED_BY(mutex_) = 0;
};

template <class ResultType = IoOutcome>
struct Outcome {
  Link link;
  ResultType result;
};

// Calls `action(const ReplicaLink&)` for all at once.
template <class Action>
auto on_each(const std::vector<Link>& links, Action action) {
  return in_parallel(links, [&action](const Link& link) {
    return Outcome<decltype(action(*link))>{link, link->explain(action(*link))};
  });
}

}  // namespace drover
