#include "manager/api/adoption.h"

#include <fmt/format.h>

#include <filesystem>

#include "manager/api/fields.h"
#include "manager/messages/names.h"
#include "manager/reconcile/catch_up.h"
#include "sparse/base/random.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::size_t kMaxPathBytes = 4096;

// The replicas of one volume that has no record.
struct Orphans {
  std::vector<const v1::ReplicaFacts*> facts;
  std::set<std::string> nodes;
};

// By the first digits of the volume's id.
std::map<std::string, Orphans> orphans_named(const World& world, const std::string& name) {
  std::map<std::string, Orphans> found;
  for (const auto& [node, record] : world.records.nodes) {
    if (!world.is_ready(node)) continue;
    for (const auto& [replica, resource] : world.state_of(node)->resources()) {
      const std::optional<PartName> part = parse_part_name(replica);
      if (!resource.facts || !part || part->volume != name || owner_of(world.records, *part) != nullptr)
        continue;
      found[part->short_id].facts.push_back(&*resource.facts);
      found[part->short_id].nodes.insert(node);
    }
  }
  return found;
}

Error ambiguous(const std::string& name, const std::map<std::string, Orphans>& found) {
  std::vector<std::string> choices;
  choices.reserve(found.size());
  for (const auto& [id, orphans] : found)
    choices.push_back(fmt::format("{} ({} on {})", id, format_size(orphans.facts.front()->size()),
                                  fmt::join(orphans.nodes, ", ")));
  return fail(ErrorCode::kRefused, "id: orphans of {} volumes have the name {}; choose one with --id: {}",
              found.size(), name, fmt::join(choices, "; "));
}

// The names of its parts have only the first digits, and its backups have all.
std::string whole_id(const Records& records, const std::string& name, const std::string& given) {
  if (given.size() > kShortIdDigits) return given;
  for (const Backup* backup : records.backups_of(name)) {
    if (backup->spec.volume_id().starts_with(given) && check_record_name(backup->spec.volume_id()))
      return backup->spec.volume_id();
  }
  return given + random_uuid().substr(kShortIdDigits);
}

// From the copies that the nodes have. Null if they have none.
const Image* adopt_image(const Edit& edit, const std::string& id) {
  ImageDeclaration image{id};
  for (const auto& [node, record] : edit.world.records.nodes) {
    const v1::ImageCopy* copy = edit.world.image_copy(node, id);
    if (copy == nullptr || copy->state() != v1::ImageCopy::READY) continue;
    image.holders.push_back(node);
    image.facts = copy->facts();
  }
  if (image.holders.empty()) return nullptr;
  const std::string name = id.substr(0, id.rfind('-'));
  image.spec.set_name(edit.world.records.image_named(name) == nullptr ? name : id);
  image.spec.set_token(random_uuid());
  *image.spec.mutable_created() = stamp_of(edit.world.now);
  return &edit.changes.create(image);
}

Result<const Image*> find_image(const Edit& edit, const v1::ReplicaFacts& facts) {
  const Records& records = edit.world.records;
  if (const Image* own = find_in(records.images, facts.image())) return own;
  if (const Image* orphan = adopt_image(edit, facts.image())) return orphan;
  for (const auto& [id, image] : records.images) {
    if (image->phase() == ImagePhase::READY && image->status.digest() == facts.image_digest())
      return image.get();
  }
  return fail(
      ErrorCode::kRefused,
      "its replicas lie on the backing image {}, which no node has; add it with `drover image create`",
      facts.image());
}

// What the replica needs beside itself. `facts` is null for a directory that no node reports.
Result<void> find_dependencies(const Edit& edit, const v1::ReplicaFacts* facts, const std::string& image_name,
                               VolumeDeclaration& volume) {
  const Image* image = edit.world.records.image_named(image_name);
  if (image == nullptr && !image_name.empty())
    return not_found("image", image_name).while_doing("backingImage");
  if (image == nullptr && facts != nullptr && !facts->image().empty()) image = TRY(find_image(edit, *facts));
  if (image != nullptr) {
    volume.spec.set_backing_image(image->name());
    volume.spec.set_image_id(image->id);
  }
  if (facts == nullptr || facts->base_snapshot_id().empty()) return {};
  const std::optional<record::Origin> origin = find_origin(edit.world.records, facts->base_snapshot_id());
  if (!origin) {
    return fail(ErrorCode::kRefused,
                "it is a lazy clone that still reads from {}; adopt its source volume, or set the backup "
                "target, first",
                facts->base_snapshot_id());
  }
  *volume.spec.mutable_origin() = *origin;
  volume.spec.set_clone_mode(CloneMode::LAZY);
  volume.spec.set_manual_flatten(true);
  return {};
}

// The reconciler takes them in, as it does for an outdated record.
Result<void> take_orphans(const Edit& edit, const v1::AdoptVolumeRequest& request,
                          VolumeDeclaration& volume) {
  const std::string id = to_lower(trim(request.id()));
  if (!id.empty() && (id.size() < kShortIdDigits || !check_record_name(id)))
    return fail(ErrorCode::kInvalid, "id: {} is not a volume's id, or its first {} digits", quote(id),
                kShortIdDigits);
  std::map<std::string, Orphans> found = orphans_named(edit.world, volume.spec.name());
  std::erase_if(found, [&id](const auto& each) { return !id.empty() && !id.starts_with(each.first); });
  if (found.empty()) {
    return fail(ErrorCode::kNotFound,
                "no node that is ready has an orphaned replica of {}{}; `drover node ls` lists the orphans",
                volume.spec.name(), id.empty() ? "" : " with that id");
  }
  if (found.size() > 1) return ambiguous(volume.spec.name(), found);
  const auto& [short_id, orphans] = *found.begin();
  const v1::ReplicaFacts& newest = *newest_of(orphans.facts);
  if (std::ranges::none_of(orphans.facts, &v1::ReplicaFacts::whole))
    return fail(ErrorCode::kRefused,
                "no reachable replica of {} is whole: their clone or rebuild did not finish",
                volume.spec.name());
  volume.id = whole_id(edit.world.records, volume.spec.name(), id.empty() ? short_id : id);
  if (edit.world.records.volumes.contains(volume.id))
    return fail(ErrorCode::kExists, "id: another volume has it");
  volume.spec.set_size(newest.size());
  // One that was never attached has no record of members.
  const std::size_t count = newest.members().empty() ? orphans.nodes.size() : newest.members().size();
  volume.spec.set_number_of_replicas(static_cast<std::uint32_t>(std::min<std::size_t>(count, kMaxReplicas)));
  volume.adoption.emplace();
  return find_dependencies(edit, &newest, request.backing_image(), volume);
}

// Without dots, or a slash at its end.
std::filesystem::path normal_path(const std::string& text) {
  return text.empty() ? "" : (std::filesystem::path{text} / "").lexically_normal().parent_path();
}

Result<void> check_is_orphan(const Records& records, const Part& part) {
  const std::optional<PartName> name = parse_part_name(part.name);
  const Volume* owner = name ? owner_of(records, *name) : nullptr;
  if (owner == nullptr || (std::ranges::none_of(owner->replicas(), is_part(part)) &&
                           std::ranges::none_of(owner->status.leftovers(), is_part(part))))
    return {};
  return fail(ErrorCode::kRefused, "directory: it is a replica of the volume {}; clone that instead",
              owner->name());
}

Result<void> take_directory(const Edit& edit, const v1::AdoptVolumeRequest& request,
                            VolumeDeclaration& volume) {
  const std::string& node = request.node();
  if (!request.id().empty())
    return fail(ErrorCode::kInvalid, "id: a directory becomes a new volume, with a new id");
  if (request.directory().size() > kMaxPathBytes || request.directory().find('\0') != std::string::npos)
    return fail(ErrorCode::kInvalid, "directory: {} is not a path", quote(request.directory()));
  if (!edit.world.records.nodes.contains(node)) return not_found("node", node).while_doing("node");
  const NodeState* report = edit.world.state_of(node);
  if (report == nullptr) return fail(ErrorCode::kRefused, "node: {} is not ready", node);
  std::filesystem::path path = normal_path(request.directory());
  const Part part{node, path.filename()};
  const std::string listed = report->directory_of(part.name);
  const bool is_listed = !listed.empty() && (path == listed || path == part.name);
  if (is_listed) {
    TRY(check_is_orphan(edit.world.records, part));
    path = listed;
  }
  if (!path.is_absolute())
    return fail(ErrorCode::kInvalid, "directory: {} is neither an absolute path nor an orphan on {}",
                quote(request.directory()), node);
  volume.id = random_uuid();
  volume.spec.set_number_of_replicas(edit.world.records.settings.default_replicas());
  record::AdoptionSpec& adoption = volume.adoption.emplace();
  adoption.set_directory(path);
  adoption.set_node(node);
  return find_dependencies(edit, is_listed ? edit.world.facts_of(node, part.name) : nullptr,
                           request.backing_image(), volume);
}

Result<void> adopt_existing(const Edit& edit, const Volume& existing, const v1::AdoptVolumeRequest& request) {
  if (existing.is_deleting())
    return fail(ErrorCode::kRefused, "name: the volume {} is being deleted", existing.name());
  if (is_import_in_doubt(existing) && request.directory().empty()) {
    const VolumeEdit volume = edit.changes.edit(existing);
    volume.spec().set_importing(false);
    volume.start<Adoption>({});
    return {};
  }
  const std::filesystem::path earlier = existing.adoption.spec.directory();
  const std::filesystem::path asked = normal_path(request.directory());
  if (existing.adoption.exists() && existing.adoption.spec.node() == request.node() &&
      (asked == earlier || asked == earlier.filename()) &&
      existing.id.starts_with(to_lower(trim(request.id()))))
    return {};
  return fail(ErrorCode::kExists,
              "name: the volume {} already exists; an orphan gets another name with --directory and --node",
              existing.name());
}

}  // namespace

Result<std::string> adopt_volume(const Edit& edit, const std::string& name,
                                 const v1::AdoptVolumeRequest& request) {
  TRY(check_record_name(name).while_doing("name"));
  if (request.directory().empty() != request.node().empty())
    return fail(ErrorCode::kInvalid, "{}: a directory and its node go together",
                request.node().empty() ? "node" : "directory");
  if (request.has_number_of_replicas())
    TRY(check_count("numberOfReplicas", request.number_of_replicas(), 1, kMaxReplicas));
  if (const Volume* existing = edit.world.records.volume_named(name)) {
    if (existing->adoption.phase() != OperationPhase::FAILED) {
      TRY(adopt_existing(edit, *existing, request));
      return existing->id;
    }
    edit.changes.remove<Volume>(existing->id);
  }
  VolumeDeclaration volume;
  volume.spec.set_name(name);
  *volume.spec.mutable_created() = stamp_of(edit.world.now);
  TRY(request.directory().empty() ? take_orphans(edit, request, volume)
                                  : take_directory(edit, request, volume));
  if (request.has_number_of_replicas()) volume.spec.set_number_of_replicas(request.number_of_replicas());
  return edit.changes.create(volume).id;
}

}  // namespace drover
