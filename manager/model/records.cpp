#include "manager/model/records.h"

#include "manager/model/backup.h"

namespace drover {
namespace {

template <class T>
std::vector<const T*> look_up(const Table<T>& table, const Index& index, By what, std::string_view subject) {
  std::vector<const T*> found;
  for (const std::string& id : index.ids(what, subject))
    found.push_back((is_guarded(what) ? table.at(id) : table.untracked().at(id)).get());
  return found;
}

}  // namespace

void Records::track(ReadSet* reads) {
  for_each_table(*this, [reads](auto& table) { table.track(reads); });
  index.track(reads);
}

Revision Records::version_of(std::string_view key) const {
  const Revision* other = other_versions.find(key);
  Revision version = other == nullptr ? kAbsent : *other;
  for_each_table(*this, [&](const auto& table) {
    if (!key.starts_with(table.prefix())) return;
    if (const auto* stored = table.untracked().find(key.substr(table.prefix().size())))
      version = stored->version;
  });
  return version;
}

std::vector<const Volume*> Records::volumes_by(By what, std::string_view subject) const {
  return look_up(volumes, index, what, subject);
}

std::vector<const Backup*> Records::backups_by(By what, std::string_view subject) const {
  return look_up(backups, index, what, subject);
}

v1::Settings default_settings() {
  v1::Settings settings;
  settings.set_replica_grace_seconds(60);
  settings.set_clones_per_node(5);
  settings.set_rebuilds_per_node(5);
  settings.set_rebuild_clones(word::kAtOnce);
  settings.set_default_replicas(3);
  settings.set_over_provisioning_percent(0);
  settings.set_source_wait_seconds(30);
  settings.set_backups_per_volume(1000);
  settings.set_backups_per_node(2);
  settings.set_backup_wait_seconds(600);
  settings.set_accept_new_disks(false);
  settings.set_scrub_interval_hours(30 * 24);
  return settings;
}

const Volume* Records::volume_named(const std::string& name) const {
  for (const Volume* volume : volumes_by(By::kName, name)) {
    if (!volume->status.hidden()) return volume;
  }
  return nullptr;
}

const Image* Records::image_named(const std::string& name) const {
  for (const auto& [id, image] : images.candidates()) {
    if (image->name() == name && images.at(id)->phase() != ImagePhase::DELETING) return image.get();
  }
  return nullptr;
}

const Volume* Records::holder_of(const std::string& volume, const std::string& snapshot) const {
  const Volume* live = volume_named(volume);
  if (live != nullptr && find_snapshot(*live, snapshot) != nullptr) return live;
  for (const Volume* each : volumes_by(By::kName, volume)) {
    const Snapshot* found = find_snapshot(*each, snapshot);
    if (found != nullptr && found->outlives_volume()) return each;
  }
  return nullptr;
}

std::vector<const Volume*> Records::clones_of(const Volume& source) const {
  std::vector<const Volume*> clones;
  for (const Volume* volume : volumes_by(By::kNamedRecord, source.id)) {
    if (volume->clone.spec.source_id() == source.id && is_cloning(*volume)) clones.push_back(volume);
  }
  return clones;
}

std::vector<const Volume*> Records::readers_of(const Volume& source, const std::string& snapshot) const {
  std::vector<const Volume*> readers;
  for (const Volume* volume : volumes_by(By::kNamedRecord, source.id)) {
    if (volume->status.origin().volume_id() == source.id &&
        (snapshot.empty() || volume->status.origin().snapshot() == snapshot))
      readers.push_back(volume);
  }
  return readers;
}

const Backup* Records::backup_named(const std::string& volume, const std::string& name) const {
  for (const std::string& id : index.ids(By::kBackupVolume, volume)) {
    if (backups.untracked().at(id)->name() == name) return backups.at(id).get();
  }
  return nullptr;
}

std::vector<const Backup*> Records::backups_of(const std::string& volume) const {
  std::vector<const Backup*> found = backups_by(By::kBackupVolume, volume);
  std::ranges::sort(found, {}, [](const Backup* each) {
    return std::tuple{each->spec.sequence(), time_of(each->spec.created()), std::string_view{each->name()}};
  });
  return found;
}

std::vector<const Backup*> Records::backups_reading(const Volume& holder) const {
  std::vector<const Backup*> found;
  for (const Backup* backup : backups_by(By::kBackupHolder, holder.id)) {
    if (needs_snapshot(*backup)) found.push_back(backup);
  }
  return found;
}

std::vector<const Volume*> Records::restores_of(const Backup& backup) const {
  std::vector<const Volume*> found;
  for (const Volume* volume : volumes_by(By::kNamedRecord, backup.id)) {
    if (volume->status.origin().backup_id() == backup.id ||
        (volume->clone.spec.source_id() == backup.id && is_cloning(*volume)))
      found.push_back(volume);
  }
  return found;
}

}  // namespace drover
