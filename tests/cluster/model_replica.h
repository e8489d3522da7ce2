#pragma once

#include <map>
#include <memory>
#include <set>

#include "proto/node.pb.h"

namespace drover {

// Stands for all the bytes of a volume or a snapshot. Each write makes a new one, and a blank volume has
// zero.
using Content = std::uint64_t;

struct ModelSnapshot {
  std::string id;
  Content content = 0;
  std::uint64_t size = 0;
};

// What is the same on all members of a volume.
struct ModelTree {
  Content head = 0;
  std::uint64_t size = 0;
  std::map<std::string, ModelSnapshot> snapshots;
  // The name of the snapshot that a clone has brought.
  std::string cloned;
  // The id of the snapshot or backup that a lazy clone has not fetched yet.
  std::string base;
  // The id of the snapshot whose layer a linked clone shares.
  std::string linked;
};

// A replica directory. It is changed in place, since every change is durable.
struct ModelReplica {
  v1::ReplicaFacts facts() const;
  bool has_snapshot(const std::string& snapshot_id) const;

  std::string id;
  ModelTree tree;
  std::string image;
  bool is_whole = true;
  bool is_written = false;
  std::uint64_t epoch = 0;
  std::string controller_id;

  struct Membership {
    std::string volume_id;
    std::uint64_t epoch = 0;
    std::uint64_t sequence = 0;
    std::set<std::string> members;
  };
  Membership membership;
};

}  // namespace drover
