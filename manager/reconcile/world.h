#pragma once

#include <memory>

#include "manager/model/records.h"
#include "proto/node.pb.h"

namespace drover {

enum class Liveness : std::uint8_t {
  kReady,
  kSilent,  // For a moment only, so far. Its agent or the manager may just have restarted.
  kGone,
};

struct NodeView {
  Liveness liveness = Liveness::kSilent;
  std::shared_ptr<const v1::NodeReport> report;  // The latest, or null.
  std::string last_error;

  const v1::NodeReport& last_report() const { return report ? *report : v1::NodeReport::default_instance(); }
};
using NodeViews = PersistentMap<NodeView>;

// Empty unless the node has a whole replica of that name.
inline std::string directory_in(const v1::NodeReport& node, const std::string& replica) {
  return node.replicas().contains(replica) ? node.replicas().at(replica) : "";
}

// What a reconciler may know of the cluster.
struct World {
  const Records& records;
  const NodeViews& nodes;
  WallTime now;
  // The manager's. No deadline counts the time before.
  WallTime started;

  Liveness liveness(const std::string& node) const;
  bool is_ready(const std::string& node) const { return liveness(node) == Liveness::kReady; }
  bool is_gone(const std::string& node) const { return liveness(node) == Liveness::kGone; }
  bool is_draining(const std::string& node) const;

  // Each gives null unless the node is ready, and has it.
  const v1::NodeReport* report_of(const std::string& node) const;
  const v1::ProcessInfo* process(const std::string& node, const std::string& name) const;
  const v1::ImageCopy* image_copy(const std::string& node, const std::string& id) const;
  const v1::ReplicaFacts* facts_of(const std::string& node, const std::string& replica) const;
};

}  // namespace drover
