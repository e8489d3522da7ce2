#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "engine/replica/records.h"

namespace drover {

struct LayerEntry {
  LayerRecord record;
  std::uint64_t size = 0;
  std::uint64_t allocated_bytes = 0;
};

// What a replica directory says of itself. In a loaded catalog every parent exists and no chain has a cycle.
struct Catalog {
  VolumeRecord volume;
  std::map<std::string, LayerEntry> layers;  // By file name: the head and every snapshot.
  // Files of the last committed change that have not been given their names yet.
  std::set<std::string> staged;

  // The name under which the present version of `file` is found.
  std::string stored_name(const std::string& file) const;
  // `layer` and its ancestors, root first. Empty for an empty name.
  std::vector<std::string> chain_to(const std::string& layer) const;
  std::vector<std::string> children_of(const std::string& layer) const;
  std::vector<std::string> layer_names() const;
  // The layer of a snapshot that is there and not marked as removed.
  Result<std::string> find_snapshot(const std::string& snapshot) const;
  Result<std::string> find_snapshot_by_id(const std::string& id) const;
  // The layer whose data is still arriving, or nothing.
  std::string base_layer() const;
  // Fails if a parent is missing or a chain has a cycle.
  Result<void> check_tree() const;
  // Fails, with the reason, unless the head holds a whole volume.
  Result<void> check_complete() const;
};

// Reads, and writes nothing.
Result<Catalog> load_catalog(FileSystem& fs, const std::string& directory);

}  // namespace drover
