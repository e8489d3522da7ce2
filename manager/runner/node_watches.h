#pragma once

#include <functional>
#include <mutex>
#include <thread>

#include "manager/node/node_client.h"
#include "manager/reconcile/parts.h"
#include "manager/reconcile/world.h"

namespace drover {

// What the agents last said. A thread for each keeps a call open, which returns when its node changes. Safe
// from any thread, but for follow().
class NodeWatches {
 public:
  using Listener =
      std::function<void(const std::string& node, const NodeView& before, const NodeView& after)>;

  explicit NodeWatches(Listener on_change) : on_change_{std::move(on_change)} {}

  // Starts, moves and ends watches to match the records.
  void follow(const Table<v1::Node>& before, const Table<v1::Node>& after);

  // Makes every node silent, until it answers a call that begins after this.
  void start_afresh();
  std::shared_ptr<const NodeViews> views();
  std::set<Part> parts_named(const std::string& volume);
  Result<NodeClient> client_of(const std::string& node);
  // Takes in a report that came as the answer to another call.
  void take(const std::string& node, v1::NodeReport report);

 private:
  struct Watch {
    std::string identity;
    std::jthread thread;
  };

  void watch(const std::string& node, const NodeClient& client, const std::stop_token& stop);
  void amend(const std::string& node, const std::function<void(NodeView&)>& change);

  const Listener on_change_;
  std::mutex mutex_;  // Guards the next group.
  std::shared_ptr<const NodeViews> views_ = std::make_shared<NodeViews>();
  std::map<std::string, NodeClient> clients_;
  PartIndex parts_;
  std::stop_source round_;  // Of the calls since the last fresh start.

  std::map<std::string, Watch> watches_;
};

}  // namespace drover
