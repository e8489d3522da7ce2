#include "engine/controller/replica_link.h"

#include "engine/device/process_id.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

// For a replica of the first release, which pushes nothing, and after a watch has broken.
constexpr Duration kHealthPollInterval = std::chrono::seconds{5};

v1::Attachment attachment_of(const Member& member) {
  v1::Attachment attachment;
  attachment.set_replica_id(member.replica_id);
  attachment.set_epoch(member.epoch);
  return attachment;
}

}  // namespace

ReplicaLink::ReplicaLink(Member member, bool supports_format_2, Proximity proximity,
                         std::unique_ptr<NbdClient> connection, ChangeSignal& changes)
    : member_{std::move(member)},
      supports_format_2_{supports_format_2},

      proximity_{proximity},
      connection_{std::move(connection)},
      changes_{changes},
      follower_{std::bind_front(&ReplicaLink::follow_health, this), TaskKind::kShort} {}

v1::Attachment ReplicaLink::attachment() const {
  v1::Attachment stamped = attachment_of(member_);
  stamped.set_sequence(++calls_);
  return stamped;
}

v1::Peer ReplicaLink::as_peer() const {
  v1::Peer peer;
  peer.set_address(url());
  peer.set_replica_id(id());
  return peer;
}

Result<v1::ReplicaInfo> ReplicaLink::info() const {
  v1::ReplicaInfo info = TRY(explain(client().get()));
  if (info.replica_id() == id()) return info;
  return fail(ErrorCode::kUnavailable, "another replica has taken the address {}", url());
}

v1::ReplicaHealth ReplicaLink::health() const {
  const MutexLock lock{mutex_};
  return health_;
}

void ReplicaLink::follow_health(const std::stop_token& stop) {
  const auto on_change = [this](const v1::ReplicaHealth& health) {
    const MutexLock lock{mutex_};
    health_ = health;
    changes_.notify();
  };
  const NestedStop until{stop, lost()};
  while (true) {
    std::ignore = client(stop).watch(on_change);
    if (!sleep_until(monotonic_now() + kHealthPollInterval, until.token())) return;
    if (const Result<v1::ReplicaInfo> polled = client(stop).get()) {
      v1::ReplicaHealth health;
      health.set_failure(polled->failure());
      health.set_damage_seen(polled->damage_seen());
      on_change(health);
    }
  }
}

LinkFactory::~LinkFactory() {
  MutexLock lock{mutex_};
  closed_.wait(lock, [this]() REQUIRES(mutex_) { return open_ == 0; });
}

Result<Link> LinkFactory::connect(const HostPort& address, const ReplicaStatus& attached) {
  Member member{{}, address, attached.replica_id, attached.instance_id, attached.epoch};
  auto connection = TRY(NbdClient::connect(address.with_port_offset(kReplicaNbdPortOffset),
                                           export_name_of(attachment_of(member)), timeout_)
                            .while_doing("connect to the replica " + replica_url(address)));
  MutexLock lock{mutex_};
  member.connection = ConnectionId{++made_};
  ++open_;
  lock.unlock();
  const Proximity on_own_host =
      attached.process_id == process_id() ? Proximity::kSameProcess : Proximity::kSameHost;
  Link link{new ReplicaLink{std::move(member), attached.supports_format_2(),
                            address.host == own_host_ ? on_own_host : Proximity::kRemote,
                            std::move(connection), changes_},
            [this](const ReplicaLink* unused) {
              spawn_detached(TaskKind::kLong, [this, unused] { close(unused); });
            }};
  // A restart in between would have cost it the unflushed writes that `attached` vouches for.
  if (TRY(link->info()).instance_id() == attached.instance_id) return link;
  return fail(ErrorCode::kUnavailable, "the replica {} has just restarted", link->url());
}

void LinkFactory::close(const ReplicaLink* link) {
  delete link;
  const MutexLock lock{mutex_};
  if (--open_ == 0) closed_.notify_all();
}

}  // namespace drover
