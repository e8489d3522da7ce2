#include "manager/reconcile/parts.h"

namespace drover {

const Volume* owner_of(const Records& records, const PartName& part) {
  for (const Volume* volume : records.volumes_by(By::kName, part.volume)) {
    if (volume->id.starts_with(part.short_id)) return volume;
  }
  return nullptr;
}

bool is_namesake(const Volume& volume, std::string_view part) {
  const std::optional<PartName> name = parse_part_name(part);
  return name && !volume.id.starts_with(name->short_id);
}

void PartIndex::replace(const std::string& node, const NodeState& before, const NodeState& after) {
  after.resources().for_each_change_since(
      before.resources(), [&](const std::string& name, const auto*, const NodeResource* now) {
        const std::optional<PartName> part = parse_part_name(name);
        if (!part) return;
        std::set<Part>& parts = by_volume_name_[part->volume];
        now != nullptr && (now->directory || now->process) ? void(parts.insert({node, name}))
                                                           : void(parts.erase({node, name}));
        if (parts.empty()) by_volume_name_.erase(part->volume);
      });
}

std::set<Part> PartIndex::parts_named(const std::string& volume) const {
  const auto found = by_volume_name_.find(volume);
  return found == by_volume_name_.end() ? std::set<Part>{} : found->second;
}

}  // namespace drover
