#include "engine/controller/replica_link.h"

namespace drover {
namespace {

v1::Attachment attachment_of(const v1::ReplicaInfo& attached) {
  v1::Attachment attachment;
  attachment.set_replica_id(attached.replica_id());
  attachment.set_epoch(attached.epoch());
  return attachment;
}

}  // namespace

Result<std::shared_ptr<ReplicaLink>> ReplicaLink::connect(const HostPort& address,
                                                          const v1::ReplicaInfo& attached, Duration timeout) {
  auto connection = NbdClient::connect(address.with_port_offset(kReplicaNbdPortOffset),
                                       export_name_of(attachment_of(attached)), timeout)
                        .while_doing("connect to the replica " + replica_url(address));
  auto link = std::make_shared<ReplicaLink>(address, attached, TRY(std::move(connection)));
  // A restart in between would have cost it the unflushed writes that `attached` vouches for.
  if (TRY(link->info()).instance_id() == attached.instance_id()) return link;
  return fail(ErrorCode::kUnavailable, "the replica {} has just restarted", link->url());
}

ReplicaLink::ReplicaLink(HostPort address, const v1::ReplicaInfo& attached,
                         std::unique_ptr<NbdClient> connection)
    : address_{std::move(address)},
      attachment_{attachment_of(attached)},
      instance_id_{attached.instance_id()},
      connection_{std::move(connection)} {}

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

}  // namespace drover
