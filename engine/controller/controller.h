#pragma once

#include <map>

#include "engine/concurrency/job.h"
#include "engine/controller/activities.h"
#include "engine/controller/mirror.h"
#include "engine/device/names.h"
#include "sparse/base/mutex.h"
#include "sparse/base/task.h"

namespace drover {

inline constexpr std::size_t kMaxReplicas = 16;

struct ControllerOptions {
  ElectionRules volume;
  std::vector<HostPort> replicas;
  Duration replica_timeout = std::chrono::seconds{10};
  // How long to wait at the start for every replica, and for enough of them.
  Duration patience_for_all = std::chrono::seconds{3};
  Duration patience_for_enough = std::chrono::seconds{30};
  std::uint64_t snapshot_limit = kDefaultSnapshotLimit;
  // How long a request waits for a lazy clone's source.
  Duration source_wait = std::chrono::seconds{30};
};

// Owns a volume: all guest I/O and every change to its snapshots passes through here on its way to the
// replicas. proto/controller.proto describes the calls. Safe from any thread.
class Controller {
 public:
  static Result<std::unique_ptr<Controller>> start(const ControllerOptions& options,
                                                   const std::stop_token& stop);
  explicit Controller(ControllerOptions options);
  ~Controller();
  // Ends the jobs, and records that the replicas are alike. Every device must be gone.
  Result<void> close();
  // Lets go of the replicas as a crash would.
  void abandon();

  // The volume as a whole: controller.cpp.
  // For one NBD client. It must go before the controller does.
  Result<std::unique_ptr<BlockDevice>> open_device(const std::string& export_name);
  Result<v1::VolumeInfo> get();
  Result<v1::VolumeReport> report();
  Result<void> narrow(const v1::ReplicaAddresses& kept);
  Result<void> expand(const v1::VolumeExpandRequest& request);

  // controller_snapshots.cpp
  Result<v1::SnapshotCreateResponse> create_snapshot(const v1::SnapshotCreateRequest& request);
  Result<v1::SnapshotListResponse> list_snapshots();
  Result<v1::ExtentsPage> snapshot_extents(v1::ExtentsQuery query);
  Result<void> revert(const v1::SnapshotName& snapshot);
  Result<void> remove_snapshot(const v1::SnapshotName& snapshot);
  Result<void> purge();
  Result<v1::StatusByReplica> purge_status();

  // controller_checks.cpp
  Result<void> hash(const v1::SnapshotName& snapshot);
  Result<void> cancel_hash(const v1::SnapshotName& snapshot);
  Result<v1::StatusByReplica> hash_status(const v1::SnapshotName& snapshot);
  Result<v1::ScrubReportByReplica> scrub(const std::stop_token& stop);

  // controller_clone.cpp
  Result<void> export_volume(const v1::ExportSpec& spec, const std::stop_token& stop);
  Result<void> clone(const v1::VolumeCloneRequest& request, const std::stop_token& stop);
  Result<v1::StatusByReplica> clone_status();
  Result<void> cancel_clone();

  // controller_flatten.cpp
  Result<void> flatten(const v1::FlattenOrder& order);
  Result<v1::Ties> ties();

  // controller_rebuild.cpp
  Result<void> add_replica(const v1::ReplicaAddRequest& request, const std::stop_token& stop);
  Result<void> remove_replica(const v1::ReplicaAddress& replica);
  Result<v1::VolumeInfo> list_replicas();
  Result<v1::StatusByReplica> rebuild_status();
  Result<void> cancel_rebuild(const v1::ReplicaAddress& replica);

 private:
  class ClientDevice;
  // The right to change the volume: nothing else does, it is healthy, and it is marked as in use.
  struct Turn {
    Activities::Ticket ticket;
    std::unique_lock<Mutex> lock;
  };
  struct CloneRun {
    v1::VolumeCloneRequest request;
    std::string snapshot_id;  // For a linked clone, whose layers keep their ids.
    std::atomic<bool> given_up = false;
    std::unique_ptr<Job> job;
  };

  Result<Turn> take_turn(Activity activity);
  // Drops lost replicas, and elects anew if too few are left. The second needs turn_mutex_ held.
  Result<std::shared_ptr<const Roster>> healthy_roster();
  Result<void> heal(std::vector<HostPort> only = {});
  Result<void> form(const ReplicaSet::Forming& how, const std::stop_token& stop);
  Result<void> rest_if_idle();
  void tend(const std::stop_token& stop);
  void end_jobs();
  // Fails while a clone into the volume is unfinished on any member.
  Result<void> check_complete();
  // From the first member that answers.
  Result<v1::ReplicaInfo> member_info();
  // Has every member make a change, under a turn.
  Result<void> change_all(const std::function<Result<void>(const ReplicaLink&)>& change);
  // Has every member do something that changes no content. Fails if any that is not lost does.
  Result<void> tell_all(const std::function<Result<void>(const ReplicaLink&)>& order);
  Result<v1::StatusByReplica> ask_all(
      const std::function<Result<v1::JobStatus>(const ReplicaLink&)>& question);

  v1::NewSnapshot new_snapshot(const std::string& name) const;
  Result<void> check_all_healthy();
  Result<void> prepare_snapshot(const v1::NewSnapshot& snapshot, bool strict);
  Result<void> commit_snapshot(const v1::NewSnapshot& snapshot, bool strict);
  void abort_snapshot();

  Result<v1::ScrubReport> scrub_member(const ReplicaLink& member, const std::stop_token& stop);
  // Drops those that have failed, and scrubs one that has seen damage.
  void check_members();
  Result<std::vector<Outcome<std::string>>> digests_of(const std::string& snapshot,
                                                       const std::stop_token& stop);
  Result<void> compare_members(v1::ScrubReportByReplica& reports, const std::stop_token& stop);

  Result<void> run_clone(CloneRun& run, const std::vector<v1::Peer>& sources, const std::stop_token& stop);

  std::shared_ptr<Job> start_rebuild(const HostPort& address, const v1::ReplicaAddRequest& request);
  std::shared_ptr<Job> rebuild_of(const HostPort& address);
  Result<void> rebuild(const HostPort& address, const v1::ReplicaAddRequest& request, bool& begun, Job& job,
                       const std::stop_token& stop);
  Result<void> join(const Link& newcomer, v1::RebuildPullRequest& pull);
  Result<void> pull_from_members(const ReplicaLink& newcomer, v1::RebuildPullRequest pull,
                                 const std::string& preferred, Job& job, const std::stop_token& stop);
  Result<void> finish_rebuild(const Link& newcomer);

  const ControllerOptions options_;
  std::stop_source closing_;
  Activities activities_;
  ReplicaSet replicas_;
  Mirror mirror_{replicas_};
  Mutex turn_mutex_;     // Taken before the mirror is paused.
  Mutex rebuild_mutex_;  // One at a time, so that the stale replicas are not all taken apart at once.

  Mutex jobs_mutex_;  // Guards the next group.
  std::shared_ptr<CloneRun> clone_;
  std::map<std::string, std::shared_ptr<Job>> rebuilds_;  // The latest of each, by the replica's URL.

  std::unique_ptr<Job> scrub_;  // The tender's own.
  Task tender_;
};

}  // namespace drover
