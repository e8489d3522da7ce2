#pragma once

#include <optional>

#include "engine/replica/catalog.h"

// What a change makes of a replica's tree. These decide, and touch no disk.
namespace drover {

struct LayerPlan {
  LayerRecord record;
  std::uint64_t size = 0;
  // The layer whose data, map and sums it takes: itself, another that is no larger, or none to start empty.
  std::string files_of;
};

// Whether a change writes the keys that MembershipStore owns, as only the start of a rebuild does.
enum class MembershipKeys : std::uint8_t { kKeep, kReplace };

struct TreeChange {
  VolumeRecord volume;
  std::map<std::string, LayerPlan> layers;  // Added or replaced.
  std::vector<std::string> dropped;
  MembershipKeys membership_keys = MembershipKeys::kKeep;

  // Starts from `layer` as it is.
  LayerPlan& edit(const Catalog& catalog, const std::string& layer);
  void set_parent(const Catalog& catalog, const std::string& layer, const std::string& parent);
  // Drops the head for an empty one.
  void replace_head(const std::string& name, const std::string& parent);
};

TreeChange plan_rename(const Catalog& catalog, const std::string& from, const std::string& to);

struct PurgeStep {
  enum class Kind : std::uint8_t { kDelete, kPrune, kMerge } kind;
  std::string layer;
  std::string child;

  auto operator<=>(const PurgeStep&) const = default;
};

// The layers whose files the step changes.
std::vector<std::string> altered_by(const PurgeStep& step);
// What can be done for the removed layers, with the steps that free space first.
std::vector<PurgeStep> purge_steps(const Catalog& catalog);

// Begins the file name under which a rebuilding replica keeps its old head.
inline constexpr std::string_view kOldHeadPrefix = "volume-snap-stale-";

// A snapshot tree, by file name.
using Tree = std::map<std::string, LayerEntry>;

// The layer of `tree` that stands for the same snapshot: by id, or by name where there is none.
std::optional<std::string> counterpart_in(const Tree& tree, const std::string& name,
                                          const LayerRecord& record);

// The deletions and merges that a rebuild's source has done since, and that a target should repeat so that
// their results need not travel. `own` is as below. Plan again after each.
std::vector<PurgeStep> catch_up_steps(const Catalog& catalog, const Tree& wanted,
                                      const std::vector<std::string>& own);

// Makes a rebuilding replica's snapshots those of `wanted`, with `own` (the layers that it has written since
// it joined, lowest first) on `anchor`. Each layer starts from the old one that is likeliest to resemble it.
TreeChange plan_rebuilt_tree(const Catalog& catalog, const Tree& wanted, const std::vector<std::string>& own,
                             const std::string& anchor);

}  // namespace drover
