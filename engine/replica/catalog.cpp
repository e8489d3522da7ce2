#include "engine/replica/catalog.h"

#include <algorithm>
#include <set>

#include "engine/layer/layer.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

Result<LayerEntry> load_entry(FileSystem& fs, const std::string& directory, const Catalog& catalog,
                              const std::string& layer) {
  const auto path_of = [&](const std::string& file) { return directory + "/" + catalog.stored_name(file); };
  LayerRecord record = TRY(read_layer_record(fs, path_of(record_name_of(layer))));
  const FileInfo info = TRY(TRY(fs.open(path_of(layer), OpenMode::kRead))->info());
  const bool has_map = catalog.volume.format_version > 0;
  return LayerEntry{std::move(record),
                    has_map ? TRY(read_layer_size(fs, path_of(map_path_of(layer)))) : info.size,
                    info.allocated_bytes};
}

Result<void> check_head(const Catalog& catalog) {
  const VolumeRecord& volume = catalog.volume;
  const LayerEntry& head = catalog.layers.at(volume.head);
  if (head.size != volume.size) {
    return fail(ErrorCode::kCorrupt, "{} is damaged, or {} is: they give the sizes {} and {}", volume.head,
                kVolumeRecordFile, head.size, volume.size);
  }
  // Longhorn lets its copy go stale.
  if (volume.format_version > 0 && head.record.parent != volume.head_parent) {
    return fail(ErrorCode::kCorrupt, "{} is damaged, or {} is: they name different parents",
                record_name_of(volume.head), kVolumeRecordFile);
  }
  return {};
}

// Last, since any other fault says more.
Result<void> check_checksums(const Catalog& catalog) {
  const auto damaged = [](const std::string& file) {
    return fail(ErrorCode::kCorrupt,
                "{} is damaged: it fails its checksum; if you have edited it, remove the key Checksum", file);
  };
  if (catalog.volume.fails_checksum) return damaged(kVolumeRecordFile);
  for (const auto& [name, entry] : catalog.layers) {
    if (entry.record.fails_checksum) return damaged(record_name_of(name));
  }
  return {};
}

}  // namespace

std::vector<std::string> Catalog::chain_to(const std::string& layer) const {
  std::vector<std::string> chain;
  for (std::string next = layer; !next.empty(); next = layers.at(next).record.parent) chain.push_back(next);
  std::ranges::reverse(chain);
  return chain;
}

std::string Catalog::stored_name(const std::string& file) const {
  return staged.contains(file) ? staged_name_of(file, volume.staged) : file;
}

std::vector<std::string> Catalog::children_of(const std::string& layer) const {
  std::vector<std::string> children;
  for (const auto& [name, entry] : layers) {
    if (entry.record.parent == layer) children.push_back(name);
  }
  return children;
}

std::vector<std::string> Catalog::layer_names() const {
  std::vector<std::string> names;
  names.reserve(layers.size());
  for (const auto& [name, entry] : layers) names.push_back(name);
  return names;
}

Result<std::string> Catalog::find_snapshot(const std::string& snapshot) const {
  const auto found = layers.find(snapshot_layer_name(snapshot));
  if (found == layers.end()) {
    TRY(check_snapshot_name(snapshot));
    return fail(ErrorCode::kNotFound, "snapshot {} not found", quote(snapshot));
  }
  // A purge takes blocks out of removed snapshots, so their content is no longer what it was.
  if (found->second.record.removed)
    return fail(ErrorCode::kNotFound, "snapshot {} has been removed", quote(snapshot));
  return found->first;
}

Result<std::string> Catalog::find_snapshot_by_id(const std::string& id) const {
  for (const auto& [name, entry] : layers) {
    if (!id.empty() && entry.record.id == id && !entry.record.removed) return name;
  }
  return fail(ErrorCode::kNotFound, "it has no snapshot with the id {}", quote(id));
}

std::string Catalog::base_layer() const {
  if (volume.base.layer_id.empty()) return "";
  for (const auto& [name, entry] : layers) {
    if (entry.record.id == volume.base.layer_id) return name;
  }
  return "";
}

Result<void> Catalog::check_tree() const {
  std::set<std::string> rooted;
  for (const auto& [start, ignored] : layers) {
    std::set<std::string> walked;
    for (std::string layer = start; !layer.empty() && !rooted.contains(layer);) {
      if (!walked.insert(layer).second)
        return fail(ErrorCode::kCorrupt, "the chain has a cycle through {}", layer);
      const std::string& parent = layers.at(layer).record.parent;
      if (parent == volume.head) {
        return fail(ErrorCode::kCorrupt,
                    "the chain has a cycle, or is out of order: {} has the head as its parent", layer);
      }
      if (!parent.empty() && !layers.contains(parent)) {
        return fail(ErrorCode::kCorrupt, "the parent of {} is missing: {}", layer, quote(parent));
      }
      layer = parent;
    }
    rooted.merge(walked);
  }
  return {};
}

Result<void> Catalog::check_complete() const {
  if (volume.rebuilding)
    return fail(ErrorCode::kRefused, "the replica is incomplete: its rebuild has not finished");
  const CloneRecord& clone = volume.clone;
  if (!clone.incomplete) return {};
  return fail(
      ErrorCode::kRefused, "the volume is incomplete: its clone of snapshot {} {}", quote(clone.snapshot),
      clone.state == CloneState::kError
          ? "has failed; run `snapshot clone` again to resume, or `snapshot clone-cancel` to give it up"
          : "has not finished");
}

Result<Catalog> load_catalog(FileSystem& fs, const std::string& directory) {
  Catalog catalog{.volume = TRY(read_volume_record(fs, directory + "/" + kVolumeRecordFile))};
  const VolumeRecord& volume = catalog.volume;
  if (volume.rebuilding && volume.format_version == 0) {
    return fail(ErrorCode::kRefused, "it is incomplete: it was still rebuilding when it stopped");
  }
  if (!volume.error.empty())
    return fail(ErrorCode::kRefused, "it is marked as failed: {}", quote(volume.error));

  std::set<std::string> names{volume.head};
  for (std::string name : TRY(fs.list(directory))) {
    if (const auto split = split_staged_name(name); split && split->token == volume.staged) {
      name = split->file;
      catalog.staged.insert(name);
    }
    // A bare data file is not a layer: Longhorn leaves those behind.
    if (!name.ends_with(".meta") && (volume.format_version == 0 || !name.ends_with(".map"))) continue;
    name.resize(name.rfind('.'));
    if (snapshot_of_layer(name)) names.insert(name);
  }
  for (const std::string& leftover : volume.leftovers) names.erase(leftover);
  if (!names.contains(volume.head))
    return fail(ErrorCode::kCorrupt, "{} is damaged: the head is a leftover", kVolumeRecordFile);
  for (const std::string& name : names) {
    auto entry = load_entry(fs, directory, catalog, name);
    if (!entry && entry.error().code() == ErrorCode::kNotFound) {
      return fail(ErrorCode::kCorrupt, "a file of the layer {} is missing: {}", name,
                  entry.error().message());
    }
    catalog.layers.emplace(name, TRY(std::move(entry)));
  }
  TRY(catalog.check_tree());
  TRY(check_head(catalog));
  if (!volume.base.layer_id.empty() && catalog.base_layer().empty())
    return fail(ErrorCode::kCorrupt, "{} is damaged: no layer has the id in BaseLayerId", kVolumeRecordFile);
  TRY(check_checksums(catalog));
  return catalog;
}

}  // namespace drover
