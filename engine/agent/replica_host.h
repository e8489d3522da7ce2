#pragma once

#include "engine/agent/call_order.h"
#include "engine/replica/replica.h"
#include "proto/replica.pb.h"
#include "sparse/base/mutex.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/random.h"

namespace drover {

// A replica as its controller sees it. Only the latest controller to attach may use it: once attach() has
// returned, nothing from an earlier one is still under way or can start.
class ReplicaHost {
 public:
  // `on_volume_name` is told the name of each volume that it is a member of.
  ReplicaHost(Replica& replica, std::function<void(const std::string&)> on_volume_name);
  Replica& replica() const { return replica_; }

  v1::ReplicaInfo info();
  v1::ReplicaHealth health();
  v1::Attachment attachment();
  Result<v1::ReplicaInfo> attach(const v1::ReplicaAttachRequest& request);
  // Attaches too. `quiesce` ends the background work that would be in its way.
  Result<v1::ReplicaInfo> begin_rebuild(const v1::RebuildBeginRequest& request,
                                        const std::function<void()>& quiesce, const std::stop_token& stop);
  Result<void> set_membership(const v1::MembershipSetRequest& request);

  // Runs `action` if `attachment` is the present one, and holds attach() off meanwhile.
  template <class Action>
  auto as_attached(const v1::Attachment& attachment, Action action) -> decltype(action()) {
    const IoGate::Pass pass{epoch_gate_};
    TRY(check_attachment(attachment));
    return action();
  }

  // The same for long work, whose token stops on `stop` or when another controller wants the replica.
  template <class Action>
  auto as_attached(const v1::Attachment& attachment, const std::stop_token& stop, Action action) {
    return as_attached(attachment, [&] { return action(NestedStop{stop, superseded()}.token()); });
  }

  // For a change that every replica must make alike. One runs at a time. A replica that fails halfway through
  // one is no longer sound, so one that is sound has changed nothing.
  IoOutcome change_in_order(const v1::Attachment& call, const std::function<Result<void>()>& change);

  // Fails for a late or repeated call that would change the tree of snapshots.
  Result<void> check_tree_call(const v1::Attachment& call);

  CallOrder purge_calls;
  CallOrder rebuild_calls;

 private:
  using Identify = std::function<void(VolumeRecord&)>;

  Result<void> check_attachment(const v1::Attachment& attachment) REQUIRES_SHARED(epoch_gate_);
  std::stop_token superseded();
  Result<v1::ReplicaInfo> take_over(const v1::ReplicaAttachRequest& request,
                                    const std::function<Result<void>(const Identify&)>& record);

  Replica& replica_;
  const std::function<void(const std::string&)> on_volume_name_;
  const std::string instance_id_ = random_uuid();
  std::atomic<bool> is_attached_since_start_ = false;
  CallOrder tree_calls_;
  Mutex change_mutex_;
  Mutex take_over_mutex_;
  IoGate epoch_gate_;
  v1::Attachment attachment_ GUARDED_BY(epoch_gate_);
  Mutex mutex_;
  std::stop_source superseded_ GUARDED_BY(mutex_);
};

}  // namespace drover
