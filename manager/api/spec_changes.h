#pragma once

#include "manager/model/records.h"

namespace drover {

// A request sees a transaction only through these two classes, which give no way to write a status.

// The copy of a volume that will be stored.
class VolumeEdit {
 public:
  explicit VolumeEdit(Volume& volume) : volume_{volume} {}

  const Volume& operator*() const { return volume_; }
  const Volume* operator->() const { return &volume_; }

  record::VolumeSpec& spec() const { return volume_.spec; }

  // Each replaces the child of that name or kind with one that no reconciler has seen.
  record::SnapshotSpec& add_snapshot(const std::string& name) const;
  record::AttachmentSpec& add_attachment(const record::AttachmentSpec& spec) const;
  template <class Kind>
  void start(const typename Kind::Spec& spec) const {
    operation<Kind>() = Kind{spec};
  }

  // Each needs the child to exist.
  record::SnapshotSpec& snapshot(const std::string& name) const;
  record::AttachmentSpec& attachment(const std::string& id) const;
  template <class Kind>
  typename Kind::Spec& amend() const {
    return operation<Kind>().spec;
  }

  void remove_attachment(const std::string& id) const;
  void remove_attachments() const { volume_.attachments.clear(); }

 private:
  template <class Kind>
  Kind& operation() const {
    return std::get<Kind&>(Volume::operations_of(volume_));
  }

  Volume& volume_;
};

class SpecChanges {
 public:
  SpecChanges(Changes& changes) : changes_{changes} {}

  const Volume& create(const VolumeDeclaration& declared) const { return changes_.put(declare(declared)); }
  const Backup& create(const BackupDeclaration& declared) const { return changes_.put(declare(declared)); }
  const Image& create(const ImageDeclaration& declared) const { return changes_.put(declare(declared)); }

  // Each goes on from what the transaction has changed so far.
  VolumeEdit edit(const Volume& volume) const { return VolumeEdit{staged(volume)}; }
  record::BackupSpec& edit(const Backup& backup) const { return staged(backup).spec; }
  record::ImageSpec& edit(const Image& image) const { return staged(image).spec; }
  void start_verification(const Backup& backup, const record::VerificationSpec& spec) const {
    staged(backup).verification = Verification{spec};
  }
  void cancel_verification(const Backup& backup) const {
    staged(backup).verification.spec.set_cancelled(true);
  }

  // These are spec throughout.
  record::Node& put(const record::Node& node) const { return changes_.put(node); }
  v1::Settings& put(const v1::Settings& settings) const { return changes_.settings.emplace(settings); }
  void put(const v1::BackupTarget& target) const { changes_.backup_target = target; }

  // Only for a record that has nothing to clean up.
  template <class T>
  void remove(const std::string& id) const {
    changes_.of<T>()[id] = std::nullopt;
  }
  template <class T>
  bool has_changed(const std::string& id) const {
    return changes_.of<T>().contains(id);
  }

 private:
  template <class T>
  T& staged(const T& record) const {
    std::optional<T>& copy = changes_.of<T>()[record.id];
    return copy ? *copy : copy.emplace(record);
  }

  Changes& changes_;
};

}  // namespace drover
