#pragma once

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
  explicit ReplicaHost(Replica& replica);
  Replica& replica() const { return replica_; }

  v1::ReplicaInfo info();
  v1::Attachment attachment();
  Result<v1::ReplicaInfo> attach(const v1::ReplicaAttachRequest& request);
  // Attaches too. `quiesce` ends the background work that would be in its way.
  Result<v1::ReplicaInfo> begin_rebuild(const v1::RebuildBeginRequest& request,
                                        const std::function<void()>& quiesce, const std::stop_token& stop);
  Result<void> set_membership(const v1::MembershipSetRequest& request);
  Result<void> check_id(const std::string& replica_id);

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

  // Remembers damage, for the controller to see.
  template <class T>
  Result<T> noting_damage(Result<T> result) {
    if (!result && result.error().code() == ErrorCode::kCorrupt) damage_seen_ = true;
    return result;
  }
  void note_damage() { damage_seen_ = true; }
  bool has_seen_damage() const { return damage_seen_; }
  void forget_damage() { damage_seen_ = false; }

 private:
  using Identify = std::function<void(VolumeRecord&)>;

  Result<void> check_attachment(const v1::Attachment& attachment);
  std::stop_token superseded();
  Result<v1::ReplicaInfo> take_over(const v1::ReplicaAttachRequest& request,
                                    const std::function<Result<void>(const Identify&)>& record);

  Replica& replica_;
  const std::string instance_id_ = random_uuid();
  std::atomic<bool> damage_seen_ = false;
  Mutex take_over_mutex_;
  IoGate epoch_gate_;  // Paused to change the next group.
  Mutex mutex_;        // Guards it for those who do not pass the gate.
  v1::Attachment attachment_;
  std::stop_source superseded_;
};

}  // namespace drover
