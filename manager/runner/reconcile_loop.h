#pragma once

#include "manager/runner/record_worker.h"
#include "manager/runner/stamp_ledger.h"

namespace drover {

// One term of a leader. It plans for the records that are due, stores the results together, and only then has
// the steps taken. It waits for nothing but the store.
class ReconcileLoop {
 public:
  ReconcileLoop(ClusterState& state, NodeWatches& nodes, DueQueue& queue, Meter& meter,
                Leadership& leadership, Runtime& runtime, const BackupCaller& backups)
      : state_{state}, stamps_{state.view()}, tasks_{runtime}, context_{nodes,      queue,  meter,
                                                                        leadership, tasks_, backups} {}
  ~ReconcileLoop();

  void run(const std::stop_token& stop);

 private:
  // The reconciling of one record: an edit that plans, and what follows once that is stored.
  struct Attempt {
    std::string id;
    RecordEdit plan;
    std::function<void()> carry_out;
  };
  template <class T>
  struct Outcome {
    Observation seen;
    std::shared_ptr<const T> before;
    Plan<T> plan;
    bool has_changed = false;
  };
  template <class T>
  using Reconcile = std::function<Plan<T>(const World&, const T&, Observation&)>;

  // Nothing if the record has to wait, or needs no reconciling.
  std::optional<Attempt> prepare(const std::string& id, const Records& records);
  template <class T>
  std::optional<Attempt> prepare(const std::string& id, LogSubject subject, const LiveController& controller,
                                 Reconcile<T> reconcile);
  LiveController live_controller_of(const Volume& volume, const Records& records) const;
  void forget(const std::string& id);

  ClusterState& state_;
  StampLedger stamps_;
  TaskGroup tasks_;
  const WorkerContext context_;
  std::map<std::string, std::shared_ptr<RecordWorker>> workers_;
};

}  // namespace drover
