#include "manager/model/records.h"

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

}  // namespace drover
