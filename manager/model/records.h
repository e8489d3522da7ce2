#pragma once

#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "manager/messages/words.h"
#include "manager/model/backup.h"
#include "manager/model/child_records.h"
#include "manager/model/cluster_version.h"
#include "manager/model/image.h"
#include "manager/model/index.h"
#include "manager/model/table.h"
#include "manager/model/volume.h"
#include "proto/manager.pb.h"

namespace drover {

inline constexpr std::string_view kVolumePrefix = "volumes/";
inline constexpr std::string_view kNodePrefix = "nodes/";
inline constexpr std::string_view kImagePrefix = "images/";
inline constexpr std::string_view kBackupPrefix = "backups/";
inline constexpr std::string_view kEventLogPrefix = "events/";
inline constexpr const char* kSettingsKey = "settings";
inline constexpr const char* kBackupTargetKey = "backup-target";

v1::Settings default_settings();

// Everything in the store as of one revision, with the progress that is not stored. A copy costs nothing.
struct Records {
  Table<Volume> volumes{kVolumePrefix};                        // By id.
  Table<record::Node> nodes{kNodePrefix, Tracking::kAsWhole};  // By name.
  Table<Image> images{kImagePrefix};                           // By id.
  Table<Backup> backups{kBackupPrefix};                        // By id.
  Table<record::EventLog> event_logs{kEventLogPrefix};         // By volume id.
  // As the store has them. The volumes in the table may be ahead in their progress.
  ChildRecords children;
  // Every transaction counts as having read these two.
  v1::BackupTarget backup_target;
  v1::Settings settings = default_settings();
  // A field that is later than this must stay unset.
  ClusterVersion cluster_version = kClusterVersion;
  // Zero if no manager has proposed a higher one.
  ClusterVersion proposed_version = 0;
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

  std::vector<const Volume*> volumes_by(By what, std::string_view subject) const;
  std::vector<const Backup*> backups_by(By what, std::string_view subject) const;

  // Each passes over what has given up its name, and gives null if nothing has it.
  const Volume* volume_named(const std::string& name) const;
  const Image* image_named(const std::string& name) const;
  // The volume of that name, live or deleted, that has the snapshot.
  const Volume* holder_of(const std::string& volume, const std::string& snapshot) const;

  // The unfinished clones of a volume.
  std::vector<const Volume*> clones_of(const Volume& source) const;
  // The lazy and shallow volumes that refer to one of its snapshots, or to the one named.
  std::vector<const Volume*> readers_of(const Volume& source, const std::string& snapshot = "") const;

  // Also one that is being deleted, which keeps its name.
  const Backup* backup_named(const std::string& volume, const std::string& name) const;
  // Those under a volume's name, the oldest first.
  std::vector<const Backup*> backups_of(const std::string& volume) const;
  // The backups that have yet to store one of its snapshots.
  std::vector<const Backup*> backups_reading(const Volume& holder) const;
  // The volumes that are being restored from it, or read from it.
  std::vector<const Volume*> restores_of(const Backup& backup) const;
};

template <std::equality_comparable T>
bool are_equal(const T& left, const T& right) {
  return left == right;
}

// What one transaction does. A record without a value is deleted.
struct Changes {
  std::map<std::string, std::optional<Volume>> volumes;
  std::map<std::string, std::optional<record::Node>> nodes;
  std::map<std::string, std::optional<Image>> images;
  std::map<std::string, std::optional<Backup>> backups;
  std::map<std::string, std::optional<record::EventLog>> event_logs;
  std::optional<v1::BackupTarget> backup_target;
  std::optional<v1::Settings> settings;
  // The ids of volumes that are to be written as they are, or removed again, for ChildRecords::untidy().
  std::set<std::string> tidied_volumes;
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
  Volume& put(const Volume& volume) { return volumes[volume.id].emplace(volume); }
  record::Node& put(const record::Node& node) { return nodes[node.name()].emplace(node); }
  Image& put(const Image& image) { return images[image.id].emplace(image); }
  Backup& put(const Backup& backup) { return backups[backup.id].emplace(backup); }
};

}  // namespace drover
