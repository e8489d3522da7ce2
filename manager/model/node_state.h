#pragma once

#include "manager/model/node_resource.h"
#include "manager/model/persistent_map.h"

namespace drover {

// A node as its reports add up to. A copy costs nothing, and a comparison costs what differs.
class NodeState {
 public:
  // Answers to different calls may overtake each other, so an older report of the same run changes nothing.
  // False for a report of changes since a state that this is not.
  bool take(const v1::NodeReport& report);
  bool is_of_same_run(const v1::NodeReport& report) const {
    return version_.run_id() == report.version().run_id();
  }

  const v1::NodeVersion& version() const { return version_; }
  std::uint64_t capacity_bytes() const { return capacity_bytes_; }
  std::uint64_t free_bytes() const { return free_bytes_; }
  std::uint64_t shared_bytes() const { return shared_bytes_; }

  const PersistentMap<NodeResource>& resources() const { return resources_; }
  // An empty one if there is none.
  const NodeResource& operator[](std::string_view name) const;
  // Empty unless the node has a whole replica of that name.
  std::string directory_of(std::string_view replica) const { return (*this)[replica].directory.value_or(""); }

 private:
  v1::NodeVersion version_;
  std::uint64_t capacity_bytes_ = 0;
  std::uint64_t free_bytes_ = 0;
  std::uint64_t shared_bytes_ = 0;
  PersistentMap<NodeResource> resources_;
};

}  // namespace drover
