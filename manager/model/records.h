#pragma once

#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "manager/messages/volumes.h"
#include "manager/model/index.h"
#include "manager/model/table.h"

namespace drover {

inline constexpr std::string_view kVolumePrefix = "volumes/";
inline constexpr const char* kSettingsKey = "settings";
inline constexpr const char* kBackupTargetKey = "backup-target";

v1::Settings default_settings();

// Everything in the store as of one revision, with the progress that is not stored. A copy costs nothing.
struct Records {
  Table<v1::Volume> volumes{kVolumePrefix};             // By id.
  Table<v1::Node> nodes{"nodes/", Tracking::kAsWhole};  // By name.
  Table<v1::Image> images{"images/"};                   // By id.
  Table<v1::Backup> backups{"backups/"};                // By id.
  Table<v1::EventList> event_logs{"events/"};           // By volume id.
  // Every transaction counts as having read these two.
  v1::BackupTarget backup_target;
  v1::Settings settings = default_settings();
  // The name of the manager that leads, in a shared store.
  std::string leader;
  // Of the keys that are in no table.
  PersistentMap<Revision> other_versions;
  Revision revision = kAbsent;
  // By key, the records with progress that is not stored, and the count of such changes when each last had
  // one.
  PersistentMap<std::uint64_t> unsaved;
  std::uint64_t progress_changes = 0;
  Index index;

  template <class T, class Self>
  static auto& table_of(Self& self) {
    auto tables = std::tie(self.volumes, self.nodes, self.images, self.backups, self.event_logs);
    return std::get<std::conditional_t<std::is_const_v<Self>, const Table<T>&, Table<T>&>>(tables);
  }
  template <class Self, class Visit>
  static void for_each_table(Self& self, Visit visit) {
    visit(self.volumes);
    visit(self.nodes);
    visit(self.images);
    visit(self.backups);
    visit(self.event_logs);
  }

  // Keeps the index in step. An empty record is removed. Gives the guards that a transaction has to write for
  // it.
  template <class T>
  std::set<std::string> set(const std::string& id, Stored<T> stored) {
    Table<T>& table = table_of<T>(*this);
    const Stored<T>* before = table.untracked().find(id);
    std::set<std::string> guards;
    if (before == nullptr || table.is_tracked_as_whole()) guards.insert(table.guard_key());
    if constexpr (requires { index.replace(id, stored.get(), stored.get(), guards); })
      index.replace(id, before == nullptr ? nullptr : before->get(), stored.get(), guards);
    stored.record&& stored.unsaved_changes > 0 ? unsaved.set(table.key_of(id), ++progress_changes)
                                               : unsaved.erase(table.key_of(id));
    table.set(id, std::move(stored));
    return guards;
  }
  // Until it is called again with null, every read is noted there.
  void track(ReadSet* reads);
  Revision version_of(std::string_view key) const;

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
  // They are changes of progress only, which are kept in memory unless they make an event.
  bool is_progress = false;
  // Makes a transaction although nothing changes, to see whether the store takes one.
  bool rewrites_format = false;

  template <class T>
  std::map<std::string, std::optional<T>>& of() {
    return std::get<std::map<std::string, std::optional<T>>&>(
        std::tie(volumes, nodes, images, backups, event_logs));
  }

  // Each gives the copy that will be stored.
  v1::Volume& put(const v1::Volume& volume) { return volumes[volume.id()].emplace(volume); }
  v1::Node& put(const v1::Node& node) { return nodes[node.name()].emplace(node); }
  v1::Image& put(const v1::Image& image) { return images[image.id()].emplace(image); }
  v1::Backup& put(const v1::Backup& backup) { return backups[backup.id()].emplace(backup); }
};

}  // namespace drover
