#pragma once

#include "manager/metrics/meter.h"
#include "manager/model/cluster_state.h"
#include "manager/reconcile/reconcile.h"
#include "manager/runner/node_watches.h"
#include "manager/runner/work_queue.h"
#include "sparse/base/log.h"

namespace drover {

// Runs the reconcilers until destroyed: for each record that an event concerns, it looks, plans, stores the
// record, and only then takes the steps. It does so only while it leads, but always watches the nodes.
class Reconciler {
 public:
  explicit Reconciler(ClusterState& state, std::string name = "");
  ~Reconciler();

  std::shared_ptr<const NodeViews> node_views() { return nodes_.views(); }
  Result<NodeClient> client_of(const std::string& node) { return nodes_.client_of(node); }
  Readings readings() { return meter_.read(); }
  bool leads();

 private:
  struct ObjectState;
  struct Term;
  template <class T>
  using Reconcile = std::function<Plan<T>(const World&, const T&)>;

  void stand_for_leader(const std::stop_token& stop);
  void begin_or_end(std::shared_ptr<Term> term);
  void close_desk(const std::string& id);
  void follow_records(const std::stop_token& stop);
  void visit(const std::string& id, const std::stop_token& stop);
  ObjectState& desk_of(const std::string& id, const LogSubject& owner, const std::shared_ptr<Term>& term);
  Observation observe(const v1::Volume& volume, ObjectState& object, const std::stop_token& stop);
  template <class T>
  void carry_out(const std::string& id, Table<T> Records::* table, const Reconcile<T>& reconcile,
                 ObjectState& object, const std::stop_token& stop);

  ClusterState& state_;
  const std::string name_;
  Meter meter_;
  WorkQueue queue_;
  NodeWatches nodes_;
  std::mutex desks_mutex_;      // Guards the next two.
  std::shared_ptr<Term> term_;  // Null while it does not lead.
  std::map<std::string, std::unique_ptr<ObjectState>> states_;
  std::jthread follower_;
  std::jthread candidate_;
};

}  // namespace drover
