#pragma once

#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "manager/model/index.h"
#include "manager/model/volumes.h"
#include "manager/store/store.h"

namespace drover {

template <class T>
using Table = PersistentMap<std::shared_ptr<const T>>;

// Null if there is none.
template <class T>
const T* find_in(const Table<T>& table, const std::string& key) {
  const auto* found = table.find(key);
  return found == nullptr ? nullptr : found->get();
}

v1::Settings default_settings();

// Everything in the store, as of one revision. A copy costs nothing.
struct Records {
  Table<v1::Volume> volumes;        // By id.
  Table<v1::Node> nodes;            // By name.
  Table<v1::Image> images;          // By id.
  Table<v1::Backup> backups;        // By id.
  Table<v1::EventList> event_logs;  // By volume id.
  v1::BackupTarget backup_target;
  v1::Settings settings = default_settings();
  Revision revision = kAbsent;
  Index index;

  // Each keeps the index in step. A record without a value is removed.
  void set(const std::string& id, std::optional<v1::Volume> volume);
  void set(const std::string& name, std::optional<v1::Node> node);
  void set(const std::string& id, std::optional<v1::Image> image);
  void set(const std::string& id, std::optional<v1::Backup> backup);
  void set(const std::string& id, std::optional<v1::EventList> event_log);

  std::vector<const v1::Volume*> volumes_by(By what, std::string_view subject) const;
  std::vector<const v1::Backup*> backups_by(By what, std::string_view subject) const;

  // Each passes over what has given up its name, and gives null if nothing has it.
  const v1::Volume* volume_named(const std::string& name) const;
  const v1::Image* image_named(const std::string& name) const;
  // The volume of that name, live or deleted, that has the snapshot.
  const v1::Volume* holder_of(const std::string& volume, const std::string& snapshot) const;

  // The unfinished clones of a volume.
  std::vector<const v1::Volume*> clones_of(const v1::Volume& source) const;
  // The lazy and shallow volumes that refer to one of its snapshots, or to the one named.
  std::vector<const v1::Volume*> readers_of(const v1::Volume& source, const std::string& snapshot = "") const;

  // Also one that is being deleted, which keeps its name.
  const v1::Backup* backup_named(const std::string& volume, const std::string& name) const;
  // Those under a volume's name, the oldest first.
  std::vector<const v1::Backup*> backups_of(const std::string& volume) const;
  // The backups that have yet to store one of its snapshots.
  std::vector<const v1::Backup*> backups_reading(const v1::Volume& holder) const;
  // The volumes that are being restored from it, or read from it.
  std::vector<const v1::Volume*> restores_of(const v1::Backup& backup) const;
};

// What one transaction does. A record without a value is deleted.
struct Changes {
  std::map<std::string, std::optional<v1::Volume>> volumes;
  std::map<std::string, std::optional<v1::Node>> nodes;
  std::map<std::string, std::optional<v1::Image>> images;
  std::map<std::string, std::optional<v1::Backup>> backups;
  std::map<std::string, std::optional<v1::EventList>> event_logs;
  std::optional<v1::BackupTarget> backup_target;
  std::optional<v1::Settings> settings;
  bool may_be_lost = false;

  // Each gives the copy that will be stored.
  v1::Volume& put(const v1::Volume& volume) { return volumes[volume.id()].emplace(volume); }
  v1::Node& put(const v1::Node& node) { return nodes[node.name()].emplace(node); }
  v1::Image& put(const v1::Image& image) { return images[image.id()].emplace(image); }
  v1::Backup& put(const v1::Backup& backup) { return backups[backup.id()].emplace(backup); }
};

}  // namespace drover
