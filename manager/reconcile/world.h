#pragma once

#include <memory>

#include "manager/model/node_state.h"
#include "manager/model/records.h"
#include "manager/reconcile/stamp_clock.h"

namespace drover {

enum class Liveness : std::uint8_t {
  kReady,
  kSilent,  // For a moment only, so far. Its agent or the manager may just have restarted.
  kGone,
};

struct NodeView {
  Liveness liveness = Liveness::kSilent;
  NodeState state;  // As it was last reported.
  std::string last_error;
};
using NodeViews = PersistentMap<NodeView>;

// What a reconciler may know of the cluster.
struct World {
  const Records& records;
  const NodeViews& nodes;
  // For the timestamps that are put into records. No deadline is measured by it.
  WallTime now;
  // Null in a request, which has no deadlines.
  const StampClock* clock = nullptr;

  Liveness liveness(const std::string& node) const;
  bool is_ready(const std::string& node) const { return liveness(node) == Liveness::kReady; }
  bool is_gone(const std::string& node) const { return liveness(node) == Liveness::kGone; }
  bool is_draining(const std::string& node) const;

  // Each gives null unless the node is ready, and has it.
  const NodeState* state_of(const std::string& node) const;
  const v1::ProcessInfo* process(const std::string& node, const std::string& name) const;
  const v1::ImageCopy* image_copy(const std::string& node, const std::string& id) const;
  const v1::ReplicaFacts* facts_of(const std::string& node, const std::string& replica) const;
};

// The record says that its controller serves, but no agent reports that running.
bool has_unconfirmed_controller(const World& world, const Volume& volume);

}  // namespace drover
