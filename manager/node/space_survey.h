#pragma once

#include <set>

#include "engine/replica/snapshot_space.h"
#include "proto/node.pb.h"
#include "sparse/base/mutex.h"
#include "sparse/base/task.h"

namespace drover {

// Measures the disk space of a node's replicas in the background. Safe from any thread.
class SpaceSurvey {
 public:
  // `on_change` must not wait.
  SpaceSurvey(std::string replicas_path, std::function<void(const std::string& name)> on_change)
      : replicas_path_{std::move(replicas_path)}, on_change_{std::move(on_change)} {}

  // Has a replica measured soon. One that runs is measured again and again.
  void note_replica(const std::string& name, bool is_running);
  std::optional<v1::ReplicaSpace> find(const std::string& name);
  // The files with several links, each counted once.
  std::uint64_t shared_bytes() const { return shared_bytes_; }

 private:
  struct StoredFile {
    std::string name;
    std::uint64_t inode = 0;
    std::uint64_t bytes = 0;
    bool is_shared = false;
  };
  struct Measured {
    std::vector<StoredFile> files;
    std::string fingerprint;
    SnapshotSpace snapshots;
  };
  struct SharedFile {
    std::uint64_t bytes = 0;
    std::set<std::string> holders;
  };

  void run(const std::stop_token& stop);
  // Adds to `due` the replicas whose sharing has changed through this one.
  void measure(const std::string& name, std::set<std::string>& due);
  void recount_shared(const std::string& name, const std::vector<StoredFile>& before,
                      const std::vector<StoredFile>& after, std::set<std::string>& due);
  v1::ReplicaSpace describe(const std::string& name, Measured& replica) const;

  const std::string replicas_path_;
  const std::function<void(const std::string&)> on_change_;
  std::atomic<std::uint64_t> shared_bytes_ = 0;

  Mutex mutex_;
  CondVar has_work_;
  std::set<std::string> due_ GUARDED_BY(mutex_);
  std::set<std::string> running_ GUARDED_BY(mutex_);
  std::map<std::string, v1::ReplicaSpace> results_ GUARDED_BY(mutex_);

  // The task's own.
  std::map<std::string, Measured> measured_;
  std::map<std::uint64_t, SharedFile> files_;  // By inode.
  Task task_{std::bind_front(&SpaceSurvey::run, this)};
};

}  // namespace drover
