#include "manager/model/child_records.h"

#include <set>

#include "sparse/base/text.h"

namespace drover {
namespace {

using record::Child;

template <class Stored, class Part>
void fill(Stored& stored, const Part& part) {
  *stored.mutable_spec() = part.spec;
  *stored.mutable_status() = part.status;
}

template <class Stored>
void add_operation(record::Volume& volume, const Operation<Stored>& operation, Stored* (Child::*kind)()) {
  if (operation.exists()) fill(*(volume.add_overflow()->*kind)(), operation);
}

// It is unique within its volume.
std::string name_of(const Child& child) {
  if (child.has_snapshot()) return "snapshots/" + child.snapshot().spec().name();
  if (child.has_attachment()) return "attachments/" + child.attachment().spec().id();
  if (child.has_rebuild()) return "operations/rebuild/" + child.rebuild().replica();
  const google::protobuf::FieldDescriptor* kind = Child::descriptor()->FindFieldByNumber(child.kind_case());
  return kind == nullptr ? "" : "operations/" + kind->name();
}

Result<void> add_rebuild(Volume& volume, const record::Rebuild& rebuild) {
  record::Replica* replica =
      find_by(*volume.status.mutable_replicas(), rebuild.replica(), &record::Replica::name);
  if (replica == nullptr)
    return fail(ErrorCode::kCorrupt, "it has no replica {} to rebuild", quote(rebuild.replica()));
  *replica->mutable_rebuild() = rebuild.status();
  return {};
}

Result<void> add_child(Volume& volume, const Child& child) {
  if (child.has_rebuild()) return add_rebuild(volume, child.rebuild());
  if (child.has_snapshot()) volume.snapshots.push_back({child.snapshot().spec(), child.snapshot().status()});
  if (child.has_attachment())
    volume.attachments.push_back({child.attachment().spec(), child.attachment().status()});
  if (child.has_clone()) volume.clone = Clone{child.clone()};
  if (child.has_flatten()) volume.flatten = Flatten{child.flatten()};
  if (child.has_revert()) volume.revert = Revert{child.revert()};
  if (child.has_recovery()) volume.recovery = Recovery{child.recovery()};
  if (child.has_expansion()) volume.expansion = Expansion{child.expansion()};
  if (child.has_scrub()) volume.scrub = Scrub{child.scrub()};
  if (child.has_salvage()) volume.salvage = Salvage{child.salvage()};
  if (child.has_adoption()) volume.adoption = Adoption{child.adoption()};
  if (child.has_handover()) volume.handover = Handover{child.handover()};
  return {};
}

record::Volume absent_volume(const std::string& id) {
  record::Volume stored;
  stored.set_id(id);
  return stored;
}

}  // namespace

record::Volume to_stored(const Volume& volume) {
  record::Volume stored;
  stored.set_id(volume.id);
  fill(stored, volume);
  add_operation(stored, volume.clone, &Child::mutable_clone);
  add_operation(stored, volume.flatten, &Child::mutable_flatten);
  add_operation(stored, volume.revert, &Child::mutable_revert);
  add_operation(stored, volume.recovery, &Child::mutable_recovery);
  add_operation(stored, volume.expansion, &Child::mutable_expansion);
  add_operation(stored, volume.scrub, &Child::mutable_scrub);
  add_operation(stored, volume.salvage, &Child::mutable_salvage);
  add_operation(stored, volume.adoption, &Child::mutable_adoption);
  add_operation(stored, volume.handover, &Child::mutable_handover);
  for (record::Replica& replica : *stored.mutable_status()->mutable_replicas()) {
    if (!replica.has_rebuild()) continue;
    record::Rebuild& rebuild = *stored.add_overflow()->mutable_rebuild();
    rebuild.set_replica(replica.name());
    rebuild.set_allocated_status(replica.release_rebuild());
  }
  for (const Attachment& each : volume.attachments) fill(*stored.add_overflow()->mutable_attachment(), each);
  for (const Snapshot& each : volume.snapshots) fill(*stored.add_overflow()->mutable_snapshot(), each);
  for (const Child& child : stored.overflow()) stored.add_children(name_of(child));
  return stored;
}

void ChildRecords::set(const std::string& key, std::shared_ptr<const Child> child) {
  child ? by_key_.set(key, std::move(child)) : by_key_.erase(key);
}

Result<Volume> ChildRecords::assemble(const record::Volume& stored) {
  std::map<std::string, const Child*> overflow;
  for (const Child& child : stored.overflow()) overflow[name_of(child)] = &child;
  Volume volume{stored.id(), stored.spec(), stored.status()};
  for (const std::string& name : stored.children()) {
    const auto* own = by_key_.find(stored.id() + "/" + name);
    const Child* child = overflow.contains(name) ? overflow.at(name) : own == nullptr ? nullptr : own->get();
    if (child == nullptr || name_of(*child) != name)
      return fail(ErrorCode::kCorrupt, "its child record {} is missing", quote(name));
    TRY(add_child(volume, *child));
  }
  note_tidiness(stored);
  return volume;
}

void ChildRecords::note_absent(const std::string& volume_id) { note_tidiness(absent_volume(volume_id)); }

record::Volume ChildRecords::store(const Volume& volume, bool is_new, Writes& writes) {
  record::Volume stored = to_stored(volume);
  google::protobuf::RepeatedPtrField<Child> children;
  children.Swap(stored.mutable_overflow());
  for (int index = 0; index < children.size(); ++index) {
    const std::string key = volume.id + "/" + stored.children(index);
    // The keys that an earlier volume with this id has left may be deleted at any moment.
    const auto* known = is_new ? nullptr : by_key_.find(key);
    if (known != nullptr && are_equal(**known, children[index])) continue;
    if (writes.by_key.size() < writes.room) {
      set(key, writes.by_key[key] = std::make_shared<const Child>(std::move(children[index])));
    } else {
      *stored.add_overflow() = std::move(children[index]);
    }
  }
  delete_unlisted(stored, writes);
  return stored;
}

void ChildRecords::remove(const std::string& volume_id, Writes& writes) {
  delete_unlisted(absent_volume(volume_id), writes);
}

std::vector<std::string> ChildRecords::unlisted_keys(const record::Volume& stored) const {
  const std::string prefix = stored.id() + "/";
  const std::set<std::string_view> listed{stored.children().begin(), stored.children().end()};
  std::vector<std::string> keys;
  for (auto each = by_key_.lower_bound(prefix); each != by_key_.end() && each->first.starts_with(prefix);
       ++each) {
    if (!listed.contains(std::string_view{each->first}.substr(prefix.size()))) keys.push_back(each->first);
  }
  return keys;
}

void ChildRecords::delete_unlisted(const record::Volume& stored, Writes& writes) {
  for (const std::string& key : unlisted_keys(stored)) {
    if (writes.by_key.size() < writes.room) set(key, writes.by_key[key] = nullptr);
  }
  note_tidiness(stored);
}

void ChildRecords::note_tidiness(const record::Volume& stored) {
  stored.overflow().empty() && unlisted_keys(stored).empty() ? untidy_.erase(stored.id())
                                                             : untidy_.set(stored.id(), {});
}

}  // namespace drover
