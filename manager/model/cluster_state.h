#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

#include "manager/model/records.h"
#include "sparse/base/time.h"

namespace drover {

// Fails if a manager could not read it.
Result<void> check_record(const Record& record);

// The store's records in memory, and the one way to change them. Safe from any thread.
//
// Every transaction is conditional on no other having come between, so a rule that spans records, such as "a
// source is pinned by its clones", needs no locking of its own.
class ClusterState {
 public:
  using View = std::shared_ptr<const Records>;
  using Edit = std::function<Result<void>(const Records&, Changes&)>;

  static Result<std::unique_ptr<ClusterState>> open(Store& store);
  explicit ClusterState(Store& store) : store_{store} {}

  View view();
  // Gives the records once they are newer than `known`, or as they are at the deadline.
  View await_change(const Records& known, Clock::time_point deadline, const std::stop_token& stop);

  // `edit` may be run more than once. Gives the records with its changes. A leader's are made only while it
  // leads.
  Result<View> update(const Edit& edit, Leadership* leadership = nullptr);
  // Returns once the view has all that any manager had written before the call.
  Result<void> catch_up();

  Store& store() const { return store_; }

 private:
  // These need write_mutex_ held.
  Result<void> reload();
  Result<void> apply(Records records, const std::vector<Record>& changed);
  void leave_room_for_others();
  void publish(Records records);

  void follow(const std::stop_token& stop);

  Store& store_;
  std::mutex write_mutex_;
  // The store's revision at the last reload. That of the records may be long forgotten by then.
  Revision listed_at_ = kAbsent;
  // Of the leader's present run of commits.
  Clock::time_point run_began_;
  Clock::time_point last_commit_;
  std::mutex view_mutex_;
  std::condition_variable_any changed_;
  View view_ = std::make_shared<Records>();
  std::jthread follower_;
};

}  // namespace drover
