#pragma once

#include <mutex>

#include "engine/controller/activities.h"
#include "engine/controller/mirror.h"
#include "engine/controller/write_arbiter.h"
#include "engine/device/names.h"
#include "proto/controller.pb.h"

namespace drover {

struct ControllerOptions {
  ElectionRules volume;
  std::vector<HostPort> replicas;
  Duration replica_timeout = std::chrono::seconds{10};
  // How long to wait at the start for every replica, and for enough of them.
  Duration all_replicas_timeout = std::chrono::seconds{3};
  Duration quorum_timeout = std::chrono::seconds{30};
  std::uint64_t snapshot_limit = kDefaultSnapshotLimit;
  // How long a request waits for a lazy clone's source.
  Duration source_wait = std::chrono::seconds{30};
  // How long snapshots and other clients wait for a front end to come back and replay its writes.
  Duration replay_grace = std::chrono::seconds{15};
  // Reads prefer the replicas on it.
  std::string host;
};

// The right to change the volume: nothing else does, it is healthy, and it is marked as in use.
struct ChangePermit {
  Activities::Token token;
  std::unique_lock<Mutex> lock;
};

// A volume that a controller serves: its replicas, its I/O, and the rules that each operation on it goes by.
// Safe from any task.
class ServedVolume {
 public:
  // `on_stale` is told of each replica that an election finds must be rebuilt.
  ServedVolume(ControllerOptions given, std::function<void(const HostPort&)> on_stale);

  // Holds the first election, and waits for the replicas as the options say.
  Result<void> start(const std::stop_token& stop);
  // No election begins after this.
  void begin_closing() { closing_.request_stop(); }
  std::stop_token closing() const { return closing_.get_token(); }

  // For one NBD client. It must go before the volume does.
  Result<std::unique_ptr<BlockDevice>> open_device(const std::string& export_name);
  Result<OpenedSession> open_session(const SessionPtr& session);
  Result<v1::VolumeInfo> describe();
  Result<void> expand(const v1::VolumeExpandRequest& request);
  // Goes on with these former members alone, although they are no quorum.
  Result<void> force_quorum(const v1::ReplicaAddresses& kept);

  Result<ChangePermit> begin_change(Activity activity);
  // The same, for a change that must not come before a front end's replay.
  Result<ChangePermit> begin_change_after_replay(Activity activity, Duration timeout);
  // Both drop lost replicas, and elect anew if too few are left.
  Result<std::shared_ptr<const ActiveSet>> healthy_set() EXCLUDES(change_mutex);
  Result<void> heal(std::vector<HostPort> only = {}) REQUIRES(change_mutex);
  // Whether the record says that changes may be under way, although nothing can make any.
  bool is_needlessly_in_use();
  // If so, flushes, and records that the replicas are alike.
  Result<void> mark_clean_if_idle() REQUIRES(change_mutex);

  // Fails while a clone into the volume is unfinished on any member.
  Result<void> check_complete();
  // From the first member that answers.
  Result<v1::ReplicaInfo> member_info();
  // Has every member make a change, under a permit.
  Result<void> change_all(const std::function<IoOutcome(const ReplicaLink&)>& change);
  // Before and after a change to the tree, so that an election can tell who has it. It passes no gate, so it
  // works during a pause.
  Result<void> flush_under_new_number();
  // Takes the outcomes of such a change.
  Result<void> resolve_change(const std::vector<Outcome<>>& outcomes);
  // Has every member do something that changes no content. Fails if any that is not lost does.
  Result<void> tell_all(const std::function<Result<void>(const ReplicaLink&)>& order);
  Result<v1::StatusByReplica> ask_all(
      const std::function<Result<v1::JobStatus>(const ReplicaLink&)>& question);
  // With a new id, which is also its name if none is given.
  v1::NewSnapshot new_snapshot(const std::string& name) const;

  const ControllerOptions options;
  // Signalled after each change of the volume, its jobs or its replicas.
  ChangeSignal changes;
  Activities activities{changes};
  ReplicaSet replicas{options.volume, options.replicas, options.replica_timeout, options.host, changes};
  DamageLog damage{changes};
  Mirror mirror{replicas, damage};
  SessionTable sessions{changes};
  WriteArbiter arbiter{replicas, sessions, changes, options.replay_grace};
  Mutex change_mutex;  // One change at a time. Taken before the mirror is paused.

 private:
  Result<ChangePermit> enter(Activity activity);
  Result<void> form(const membership::Form& how, const std::stop_token& stop) REQUIRES(change_mutex);

  const std::function<void(const HostPort&)> on_stale_;
  std::stop_source closing_;
};

}  // namespace drover
