#pragma once

#include "engine/concurrency/change_signal.h"
#include "manager/node/image_store.h"
#include "manager/node/instance_table.h"
#include "manager/node/replica_store.h"
#include "manager/node/report_log.h"
#include "manager/node/space_survey.h"

namespace drover {

// The names that have changed since a report last looked. Safe from any task.
class PendingChanges {
 public:
  // Without a name it only wakes the watches.
  void add(const std::string& name = "");
  std::set<std::string> take();
  std::uint64_t version() const { return signal_.version(); }
  void wait(std::uint64_t seen, const std::stop_token& stop, Clock::time_point deadline) {
    signal_.wait(seen, stop, deadline);
  }

 private:
  Mutex mutex_;
  std::set<std::string> names_ GUARDED_BY(mutex_);
  ChangeSignal signal_;
};

// Makes a node's reports. Each looks only at the names that have changed, except that every few seconds one
// looks at all replicas, for changes that the agent has not made. Safe from any thread.
class NodeReporter {
 public:
  NodeReporter(const DataDirectory& directory, ReplicaStore& replicas, InstanceTable& instances,
               ImageStore& images, PendingChanges& pending);

  // proto/node.proto describes `known`.
  Result<v1::NodeReport> report(const v1::NodeVersion& known = {});
  Result<v1::NodeReport> watch(const v1::NodeVersion& known, const std::stop_token& stop);

  // As in ReportLog.
  void note_discard(const std::string& name);
  Result<void> check_not_discarded_since(const std::string& name, const v1::NodeVersion& known);

 private:
  Result<void> look_at(std::set<std::string> names, bool at_everything) REQUIRES(mutex_);

  const DataDirectory& directory_;
  ReplicaStore& replicas_;
  InstanceTable& instances_;
  ImageStore& images_;
  PendingChanges& pending_;
  std::atomic<bool> is_fetching_image_ = false;

  Mutex mutex_;
  ReportLog log_ GUARDED_BY(mutex_);
  Clock::time_point next_scan_ GUARDED_BY(mutex_);
  SpaceSurvey survey_;
};

}  // namespace drover
