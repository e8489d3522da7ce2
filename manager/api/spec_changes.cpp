#include "manager/api/spec_changes.h"

namespace drover {

record::SnapshotSpec& VolumeEdit::add_snapshot(const std::string& name) const {
  std::erase_if(volume_.snapshots, [&name](const Snapshot& each) { return each.name() == name; });
  record::SnapshotSpec& spec = volume_.snapshots.emplace_back().spec;
  spec.set_name(name);
  return spec;
}

record::AttachmentSpec& VolumeEdit::add_attachment(const record::AttachmentSpec& spec) const {
  Attachment added{spec};
  Attachment* known = find_by(volume_.attachments, spec.id(), &Attachment::id);
  if (known != nullptr) added.status.set_has_guest(known->status.has_guest());
  return (known == nullptr ? volume_.attachments.emplace_back(std::move(added)) : *known = std::move(added))
      .spec;
}

record::SnapshotSpec& VolumeEdit::snapshot(const std::string& name) const {
  Snapshot* found = find_by(volume_.snapshots, name, &Snapshot::name);
  CHECK(found != nullptr);
  return found->spec;
}

record::AttachmentSpec& VolumeEdit::attachment(const std::string& id) const {
  Attachment* found = find_by(volume_.attachments, id, &Attachment::id);
  CHECK(found != nullptr);
  return found->spec;
}

void VolumeEdit::remove_attachment(const std::string& id) const {
  std::erase_if(volume_.attachments, [&id](const Attachment& each) { return each.id() == id; });
}

}  // namespace drover
