#pragma once

#include "engine/runtime/fiber_pool.h"
#include "manager/metrics/meter.h"
#include "manager/runner/backup_steps.h"
#include "manager/runner/due_queue.h"
#include "manager/runner/node_watches.h"
#include "manager/state/cluster_state.h"

namespace drover {

// Runs the reconcilers while this manager leads, and wakes each record that an event concerns. It always
// watches the nodes. Calls to peers are made in tasks on `runtime`. Safe from any task.
class Reconciler {
 public:
  explicit Reconciler(ClusterState& state, std::string name = "", Runtime& runtime = fiber_pool(),
                      BackupCaller backups = call_for_backup);

  std::shared_ptr<const NodeViews> node_views() { return nodes_.views(); }
  Result<NodeClient> client_of(const std::string& node) { return TRY(nodes_.contact(node)).client; }
  Readings readings() { return meter_.read(); }
  bool leads() const { return leads_; }

 private:
  void stand_for_leader(const std::stop_token& stop);
  void lead(Leadership& leadership, const std::stop_token& stop);
  void follow_records(const std::stop_token& stop);
  void wake(const std::set<std::string>& ids);

  ClusterState& state_;
  const std::string name_;
  Runtime& runtime_;
  const BackupCaller backups_;
  std::atomic<bool> leads_ = false;
  Meter meter_;
  DueQueue queue_;
  NodeWatches nodes_;
  Task follower_;
  Task negotiator_;
  Task candidate_;
};

}  // namespace drover
