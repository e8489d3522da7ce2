#include "manager/model/records.h"

#include "manager/model/backups.h"

namespace drover {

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
  return settings;
}

const v1::Volume* Records::volume_named(const std::string& name) const {
  for (const auto& [id, volume] : volumes) {
    if (volume->name() == name && !volume->hidden()) return volume.get();
  }
  return nullptr;
}

const v1::Image* Records::image_named(const std::string& name) const {
  for (const auto& [id, image] : images) {
    if (image->name() == name && image->state() != word::kDeleting) return image.get();
  }
  return nullptr;
}

const v1::Volume* Records::holder_of(const std::string& volume, const std::string& snapshot) const {
  const v1::Volume* live = volume_named(volume);
  if (live != nullptr && find_snapshot(*live, snapshot) != nullptr) return live;
  for (const auto& [id, each] : volumes) {
    const v1::Snapshot* found = each->name() == volume ? find_snapshot(*each, snapshot) : nullptr;
    if (found != nullptr && found->keep()) return each.get();
  }
  return nullptr;
}

std::vector<const v1::Volume*> Records::clones_of(const v1::Volume& source) const {
  std::vector<const v1::Volume*> clones;
  for (const auto& [id, volume] : volumes) {
    if (volume->clone_status().source_id() == source.id() && is_cloning(*volume))
      clones.push_back(volume.get());
  }
  return clones;
}

std::vector<const v1::Volume*> Records::readers_of(const v1::Volume& source,
                                                   const std::string& snapshot) const {
  std::vector<const v1::Volume*> readers;
  for (const auto& [id, volume] : volumes) {
    if (volume->origin().volume_id() == source.id() &&
        (snapshot.empty() || volume->origin().snapshot() == snapshot))
      readers.push_back(volume.get());
  }
  return readers;
}

const v1::Backup* Records::backup_named(const std::string& volume, const std::string& name) const {
  for (const auto& [id, backup] : backups) {
    if (backup->volume() == volume && backup->name() == name) return backup.get();
  }
  return nullptr;
}

std::vector<const v1::Backup*> Records::backups_of(const std::string& volume) const {
  std::vector<const v1::Backup*> found;
  for (const auto& [id, backup] : backups) {
    if (backup->volume() == volume) found.push_back(backup.get());
  }
  std::ranges::sort(found, {}, [](const v1::Backup* each) {
    return std::tuple{each->task().sequence(), time_of(each->created()), std::string_view{each->name()}};
  });
  return found;
}

std::vector<const v1::Backup*> Records::backups_reading(const v1::Volume& holder) const {
  std::vector<const v1::Backup*> found;
  for (const auto& [id, backup] : backups) {
    if (backup->task().holder_id() == holder.id() && needs_snapshot(*backup)) found.push_back(backup.get());
  }
  return found;
}

std::vector<const v1::Volume*> Records::restores_of(const v1::Backup& backup) const {
  std::vector<const v1::Volume*> found;
  for (const auto& [id, volume] : volumes) {
    if (volume->origin().backup_id() == backup.id() ||
        (volume->clone_status().source_id() == backup.id() && is_cloning(*volume)))
      found.push_back(volume.get());
  }
  return found;
}

}  // namespace drover
