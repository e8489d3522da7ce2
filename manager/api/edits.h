#pragma once

#include "manager/api/spec_changes.h"
#include "manager/reconcile/world.h"

// What each request does to the records, within one transaction. Asking for what already holds changes
// nothing and succeeds. An error starts with the field that is to blame, if one is.
namespace drover {

struct Edit {
  const World& world;
  SpecChanges changes;
};

// Each gives the record's id.
Result<std::string> create_volume(const Edit& edit, const v1::CreateVolumeRequest& request);
Result<std::string> create_image(const Edit& edit, const v1::CreateImageRequest& request);

Result<void> update_volume(const World& world, const VolumeEdit& volume,
                           const v1::UpdateVolumeRequest& request);
Result<void> attach_volume(const World& world, const VolumeEdit& volume, const v1::AttachRequest& request);
Result<void> detach_volume(const World& world, const VolumeEdit& volume, const v1::TicketRequest& request);
Result<void> move_volume(const World& world, const VolumeEdit& volume, const v1::MoveRequest& request);
Result<void> restart_volume(const World& world, const VolumeEdit& volume, const v1::RestartRequest& request);
Result<void> finish_import(const World& world, const VolumeEdit& volume, const v1::TicketRequest& request);
Result<void> flatten_volume(const World& world, const VolumeEdit& volume, const v1::FlattenRequest& request);
Result<void> scrub_volume(const World& world, const VolumeEdit& volume, const v1::Nothing& request);
Result<void> salvage_volume(const World& world, const VolumeEdit& volume, const v1::Nothing& request);
Result<void> revert_volume(const World& world, const VolumeEdit& volume, const v1::RevertRequest& request);
Result<void> create_snapshot(const World& world, const VolumeEdit& volume,
                             const v1::CreateSnapshotRequest& request);

Result<void> delete_volume(const Edit& edit, const std::string& name, bool force);
Result<void> delete_snapshot(const Edit& edit, const std::string& volume, const std::string& name);
Result<void> delete_image(const Edit& edit, const std::string& name);

Result<void> set_backup_target(const Edit& edit, const v1::BackupTarget& target);
// Gives the record's id.
Result<std::string> create_backup(const Edit& edit, const std::string& volume,
                                  const v1::CreateBackupRequest& request);
// Of a backup that is completed, it cancels the recovery from it, or else its verification.
Result<void> cancel_backup(const Edit& edit, const std::string& volume, const std::string& name);
Result<void> delete_backup(const Edit& edit, const std::string& volume, const std::string& name);
Result<void> request_verification(const Edit& edit, const std::string& volume, const std::string& name);
Result<void> recover_volume(const Edit& edit, const std::string& volume, const std::string& backup,
                            const v1::RecoverRequest& request);
Result<void> register_node(const Edit& edit, const v1::RegisterNodeRequest& request);
Result<void> update_node(const Edit& edit, const std::string& name, const v1::UpdateNodeRequest& request);
Result<void> delete_node(const Edit& edit, const std::string& name);
Result<void> update_settings(const Edit& edit, const v1::Settings& request);

// A record that is not stored yet, whatever volume has the name. Its source is pinned.
Result<VolumeDeclaration> new_volume(const Edit& edit, const v1::CreateVolumeRequest& request);
// Fails, with the reason, unless the volume's content is whole and here to stay.
Result<void> check_has_content(const Volume& volume);
// Fails, with how far the clone has come or why it has failed, while the volume lacks its content.
Result<void> check_cloned(const Volume& volume);
// Fails while `volume map` or `volume mount` holds it.
Result<void> check_not_mounted(const Volume& volume);
void remove_attachments_of(const VolumeEdit& volume, AttachmentType::Value type);
// `action` is like "be expanded".
Result<void> check_not_shallow(const Volume& volume, std::string_view action);
Result<record::SnapshotSpec*> add_pending_snapshot(const World& world, const VolumeEdit& volume,
                                                   const std::string& name);

}  // namespace drover
