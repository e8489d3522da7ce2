#include "engine/agent/replica_host.h"

#include "engine/device/process_id.h"
#include "engine/jobs/messages.h"
#include "engine/rpc/membership_message.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

v1::Attachment attachment_in(const VolumeRecord& volume) {
  v1::Attachment attachment;
  attachment.set_replica_id(volume.replica_id);
  attachment.set_epoch(volume.epoch);
  return attachment;
}

Error superseded_by(std::uint64_t epoch, std::uint64_t refused) {
  return fail(ErrorCode::kDenied, "another controller has taken over the replica: its epoch is {}, not {}",
              epoch, refused);
}

Result<void> check_same_volume(const VolumeRecord& volume, const v1::MembershipRecord& membership) {
  const MembershipRecord& ours = volume.membership;
  if (ours.volume_id.empty() || ours.volume_id == membership.volume_id()) return {};
  return fail(ErrorCode::kRefused, "the replica belongs to another volume, {}", quote(ours.volume_name));
}

}  // namespace

ReplicaHost::ReplicaHost(Replica& replica, std::function<void(const std::string&)> on_volume_name)
    : replica_{replica},
      on_volume_name_{std::move(on_volume_name)},
      attachment_{attachment_in(replica.membership.read())} {}

v1::ReplicaInfo ReplicaHost::info() {
  const Catalog catalog = replica_.catalog();
  const VolumeRecord& volume = catalog.volume;
  v1::ReplicaInfo info;
  info.set_replica_id(volume.replica_id);
  info.set_instance_id(instance_id_);
  info.set_size(volume.size);
  info.set_backing_file(volume.backing.path);
  info.set_backing_digest(volume.backing.digest);
  info.set_epoch(volume.epoch);
  info.set_controller_id(volume.controller_id);
  *info.mutable_membership() = to_message(volume.membership);
  info.set_rebuilding(volume.rebuilding);
  info.set_head_is_empty(replica_.io.head_is_empty());
  info.set_damage_seen(replica_.has_seen_damage() || replica_.has_failed_a_read);
  info.set_format_version(static_cast<std::uint32_t>(volume.format_version));
  info.set_supported_format_version(kNewestFormat);
  info.set_keeps_write_claim(volume.has_journal());
  info.set_process_id(process_id());
  const JournaledHead::Status head = replica_.io.head_status();
  info.set_flush_number(head.flush_number);
  info.set_has_unsettled_blocks(head.has_unsettled_blocks);
  info.set_head_is_new(head.is_new);
  info.set_has_flushed_since_start(replica_.io.has_flushed_since_start());
  *info.mutable_base() = to_message(volume.base);
  *info.mutable_flatten() = to_message(volume.flatten);
  if (const auto complete = catalog.check_complete(); !complete)
    info.set_incomplete_reason(complete.error().message());
  if (const auto sound = replica_.check_sound(); !sound) info.set_failure(printable(sound.error().message()));
  for (const auto& [file_name, entry] : catalog.layers) *info.add_layers() = to_message(file_name, entry);
  return info;
}

v1::ReplicaHealth ReplicaHost::health() {
  v1::ReplicaHealth health;
  if (const auto sound = replica_.check_sound(); !sound)
    health.set_failure(printable(sound.error().message()));
  health.set_damage_seen(replica_.has_seen_damage());
  return health;
}

v1::Attachment ReplicaHost::attachment() { return attachment_in(replica_.membership.read()); }

std::stop_token ReplicaHost::superseded() {
  const MutexLock lock{mutex_};
  return superseded_.get_token();
}

Result<v1::ReplicaInfo> ReplicaHost::take_over(const v1::ReplicaAttachRequest& request,
                                               const std::function<Result<void>(const Identify&)>& record) {
  const MutexLock one_at_a_time{take_over_mutex_};
  TRY(replica_.membership.check_id(request.replica_id()));
  const VolumeRecord before = replica_.membership.read();
  // A new id fences earlier requests as well as a new epoch would.
  const bool rejoins = !request.new_replica_id().empty();
  if (request.epoch() < before.epoch + (rejoins ? 0 : 1)) return superseded_by(before.epoch, request.epoch());

  MutexLock lock{mutex_};
  superseded_.request_stop();
  lock.unlock();
  const IoGate::Pause paused{epoch_gate_};
  replica_.snapshots.abort();
  const Result<void> recorded = record([&request](VolumeRecord& volume) {
    volume.epoch = request.epoch();
    volume.controller_id = request.controller_id();
    if (!request.new_replica_id().empty()) volume.replica_id = request.new_replica_id();
  });
  attachment_ = attachment();
  lock.lock();
  superseded_ = {};
  lock.unlock();
  TRY(recorded);
  is_attached_since_start_ = true;
  log_info("a controller has attached, at epoch {}", request.epoch());
  return info();
}

Result<v1::ReplicaInfo> ReplicaHost::attach(const v1::ReplicaAttachRequest& request) {
  return take_over(request, [this](const Identify& identify) { return replica_.membership.amend(identify); });
}

Result<v1::ReplicaInfo> ReplicaHost::begin_rebuild(const v1::RebuildBeginRequest& request,
                                                   const std::function<void()>& quiesce,
                                                   const std::stop_token& stop) {
  TRY(check_same_volume(replica_.membership.read(), request.membership()));
  return take_over(request.attach(), [&](const Identify& identify) {
    quiesce();
    const auto enrol = [&](VolumeRecord& volume) {
      identify(volume);
      volume.membership = from_message(request.membership());
    };
    return replica_.rebuild.begin({request.size(), {request.backing_file(), request.backing_digest()}, enrol},
                                  stop);
  });
}

Result<void> ReplicaHost::set_membership(const v1::MembershipSetRequest& request) {
  return as_attached(request.attachment(), [&]() -> Result<void> {
    TRY(check_same_volume(replica_.membership.read(), request.membership()));
    const MembershipRecord wanted = from_message(request.membership());
    on_volume_name_(wanted.volume_name);
    return replica_.membership.amend([&wanted](VolumeRecord& volume) {
      // A call that its controller gave up on may arrive after a later one.
      if (wanted.version() > volume.membership.version()) volume.membership = wanted;
    });
  });
}

Result<void> ReplicaHost::check_tree_call(const v1::Attachment& call) {
  // The order of earlier calls is not stored, so after a restart any of them could be an old one.
  if (!is_attached_since_start_)
    return fail(ErrorCode::kUnavailable, "the replica has restarted since its controller attached");
  return tree_calls_.check(call);
}

IoOutcome ReplicaHost::change_in_order(const v1::Attachment& call,
                                       const std::function<Result<void>()>& change) {
  const MutexLock one_at_a_time{change_mutex_};
  TRY(check_tree_call(call));  // Its first copy may have been applied.
  const Result<void> changed = change();
  return !changed && replica_.check_sound() ? IoOutcome::rejected(changed.error()) : IoOutcome::of(changed);
}

Result<void> ReplicaHost::check_attachment(const v1::Attachment& attachment) {
  if (attachment.replica_id() != attachment_.replica_id())
    TRY(replica_.membership.check_id(attachment.replica_id()));
  if (attachment.epoch() != attachment_.epoch())
    return superseded_by(attachment_.epoch(), attachment.epoch());
  return {};
}

}  // namespace drover
