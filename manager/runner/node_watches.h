#pragma once

#include "engine/concurrency/task_group.h"
#include "manager/node/node_client.h"
#include "manager/reconcile/parts.h"
#include "manager/reconcile/world.h"

namespace drover {

// What the agents last said. A task for each keeps a call open, which returns when its node changes. Safe
// from any task.
class NodeWatches {
 public:
  using Listener =
      std::function<void(const std::string& node, const NodeView& before, const NodeView& after)>;

  // What a call to a node needs.
  struct Contact {
    NodeClient client;
    // For the `known` of a request.
    v1::NodeVersion known;
    // Stops when the node is found to be down.
    std::stop_token lost;
  };

  NodeWatches(Runtime& runtime, Listener on_change) : on_change_{std::move(on_change)}, tasks_{runtime} {}

  // Starts, moves and ends watches to match the records.
  void follow(const Table<record::Node>& before, const Table<record::Node>& after);
  // Makes every ready node silent, until it answers a call that begins after this.
  void start_afresh();

  std::shared_ptr<const NodeViews> views();
  std::set<Part> parts_named(const std::string& volume);
  Result<Contact> contact(const std::string& node);
  // Takes in a report that came as the answer to another call.
  void take(const std::string& node, const v1::NodeReport& report);

 private:
  struct Watch {
    std::string identity;
    NodeClient client;
    std::stop_source ended;
    std::stop_source lost;
  };

  void watch(const std::string& node, const NodeClient& client, const std::stop_token& ended);
  // It does nothing once `ended` has stopped.
  void amend(const std::string& node, const std::stop_token& ended,
             const std::function<void(NodeView&)>& change);
  v1::NodeVersion known_version(const std::string& node) const REQUIRES(mutex_);

  const Listener on_change_;
  Mutex mutex_;
  std::shared_ptr<const NodeViews> views_ GUARDED_BY(mutex_) = std::make_shared<NodeViews>();
  std::map<std::string, Watch> watches_ GUARDED_BY(mutex_);
  PartIndex parts_ GUARDED_BY(mutex_);
  std::stop_source round_ GUARDED_BY(mutex_);  // Of the calls since the last fresh start.
  TaskGroup tasks_;
};

}  // namespace drover
