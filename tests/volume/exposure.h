#pragma once

#include <set>

#include "tests/volume/cluster.h"

namespace drover {

enum class Danger : std::uint8_t {
  kNone,        // No replica in the volume has a fault pending, so every operation must succeed.
  kOneReplica,  // One may fail, and a sound member remains, so the client must see no error.
  kAny,
};

// Which of the injected faults can still reach a cluster's volume. One ceases to count when it has been
// mended, or when the controller has dropped its replica.
class Exposure {
 public:
  explicit Exposure(Cluster& cluster) : cluster_{cluster} {}

  // Asks the controller which replicas are in the volume.
  void observe() {
    const v1::VolumeInfo info = must(cluster_.controller->volume.describe());
    is_down_ = !info.fault().empty();
    modes_.clear();
    for (const Node& node : cluster_.nodes) {
      const auto state = std::ranges::find(info.replicas(), "tcp://" + node.options.listen.text(),
                                           &v1::ReplicaState::address);
      modes_[&node] = state == info.replicas().end() ? v1::ReplicaState::ERR : state->mode();
      if (modes_[&node] == v1::ReplicaState::ERR && !is_down_) unnoticed_.erase(&node);
    }
  }

  void note_crash(const Node& node) {
    unnoticed_.insert(&node);
    failing_.erase(&node);
  }
  void note_failing_disk(const Node& node) { failing_.insert(&node); }
  void note_disks_mended() { failing_.clear(); }
  void note_space(const Node& node, bool is_short) {
    // What it has refused meanwhile may yet cost it its place.
    if (full_.erase(&node) > 0) unnoticed_.insert(&node);
    if (is_short) full_.insert(&node);
  }
  void note_controller_death() { is_down_ = true; }
  // The controller has been in touch with every replica since its last fault.
  void note_all_noticed() { unnoticed_.clear(); }

  bool has_dropped_replica() const {
    return std::ranges::any_of(modes_,
                               [](const auto& each) { return each.second == v1::ReplicaState::ERR; }) ||
           cluster_.modes().find("ERR") != std::string::npos;  // A rebuild may have failed since.
  }
  bool has_full_disk() const { return !full_.empty(); }

  Danger danger() const {
    int suspects = 0;
    int sound_members = 0;
    for (const auto& [node, mode] : modes_) {
      if (mode == v1::ReplicaState::ERR) continue;
      const bool is_suspect =
          !node->daemon || unnoticed_.contains(node) || failing_.contains(node) || full_.contains(node);
      suspects += is_suspect ? 1 : 0;
      sound_members += !is_suspect && mode == v1::ReplicaState::RW ? 1 : 0;
    }
    if (is_down_ || sound_members == 0 || suspects > 1) return Danger::kAny;
    return suspects == 0 ? Danger::kNone : Danger::kOneReplica;
  }

 private:
  Cluster& cluster_;
  bool is_down_ = false;
  std::map<const Node*, v1::ReplicaState::Mode> modes_;
  std::set<const Node*> unnoticed_;
  std::set<const Node*> failing_;
  std::set<const Node*> full_;
};

}  // namespace drover
