#pragma once

#include <optional>

#include "proto/node.pb.h"

namespace drover {

// What a node has under one name.
struct NodeResource {
  // Empty if the replica is half made, or is being deleted.
  std::optional<std::string> directory;
  std::optional<v1::ReplicaFacts> facts;
  std::optional<v1::ReplicaSpace> space;
  std::optional<v1::ProcessInfo> process;
  std::optional<v1::ImageCopy> image;

  static NodeResource in(const v1::NodeReport& report, const std::string& name);
  void add_to(v1::NodeReport& report, const std::string& name) const;

  bool is_empty() const { return !directory && !facts && !space && !process && !image; }
  // In all but its disk space, on which no decision rests.
  bool has_same_state_as(const NodeResource& other) const;
  bool operator==(const NodeResource& other) const;
};

}  // namespace drover
