#pragma once

#include <deque>
#include <span>

#include "manager/state/commit_batch.h"
#include "sparse/base/mutex.h"
#include "sparse/base/task.h"

namespace drover {

// The store's records in memory, and the one way to change them. Safe from any task.
//
// A transaction is conditional on the records that it read, so a rule that spans records, such as "a source
// is pinned by its clones", needs no locking of its own. Edits that arrive while a commit is under way share
// the next.
class ClusterState {
 public:
  using View = std::shared_ptr<const Records>;

  struct CommitHealth {
    std::uint64_t commits = 0;
    // Conflicts are not among them.
    std::uint64_t failures = 0;
    // Empty once a commit has succeeded since.
    std::string last_error;
  };

  static Result<std::unique_ptr<ClusterState>> open(Store& store, ClusterVersion supported = kClusterVersion);
  ClusterState(Store& store, ClusterVersion supported) : store_{store}, supported_{supported} {}

  View view();
  // Gives the records once they differ from `known`, which is a view, or as they are at the deadline.
  View await_change(const Records& known, Clock::time_point deadline, const std::stop_token& stop);

  // `edit` may be run more than once, and in another task. Gives the records right after its changes. A
  // leader's are made only while it leads.
  Result<View> update(const RecordEdit& edit, Leadership* leadership = nullptr);
  // Each succeeds or fails by itself.
  std::vector<Result<View>> update_all(std::span<const RecordEdit> edits, Leadership* leadership);
  // Returns once the view has all that any manager had written before the call.
  Result<void> catch_up();
  // For a manager that does not lead. It passes over the records that have been stored since.
  void take_progress(const v1::UnsavedProgress& progress);

  CommitHealth health();
  Store& store() const { return store_; }
  ClusterVersion supported_version() const { return supported_; }
  // Stops once the cluster version has passed that, and the view can no longer follow the store.
  std::stop_token outgrown() const { return outgrown_.get_token(); }

 private:
  struct Request {
    const RecordEdit& edit;
    Leadership* leadership;
    Clock::time_point deadline;
    std::optional<Result<View>> result;
    bool has_lost_progress = false;
  };
  using Requests = std::deque<Request*>;

  using Results = std::vector<std::pair<Request*, Result<View>>>;

  // Makes one attempt for the first few requests. Those that get no result have to be run again.
  Results run_batch(const Requests& waiting);
  Results retry_after_conflict(const Requests& writers, const Records& base, Leadership* leadership);
  void note_commit(const Result<Revision>& outcome);

  Result<void> await_revision(Revision revision);
  Result<void> reload() REQUIRES(write_mutex_);
  Result<void> apply(Records records, const Listing& changed) REQUIRES(write_mutex_);
  void publish(Records records) REQUIRES(write_mutex_);
  void follow(const std::stop_token& stop);

  Store& store_;
  const ClusterVersion supported_;
  std::stop_source outgrown_;

  Mutex queue_mutex_;
  CondVar batch_ended_;
  Requests queue_ GUARDED_BY(queue_mutex_);
  bool has_committer_ GUARDED_BY(queue_mutex_) = false;

  // Held from reading the view to replacing it.
  Mutex write_mutex_;

  Mutex view_mutex_;
  CondVar changed_;
  View view_ GUARDED_BY(view_mutex_) = std::make_shared<Records>();
  CommitHealth health_ GUARDED_BY(view_mutex_);

  Task follower_;
};

}  // namespace drover
