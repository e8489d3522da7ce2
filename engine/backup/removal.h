#pragma once

#include "engine/backup/lease.h"
#include "engine/backup/repository.h"

// Deleting a backup: first its manifest, then the chunks that no other names. Either can stop anywhere and be
// run again.

namespace drover {

// The names of the volume's backups whose manifests the caller has seen in the target. A file under such a
// name is a damaged manifest, however little it looks like one. Under any other name it is left alone.
using KnownBackups = std::set<std::string>;

// Leaves another backup of that name alone. An empty `id` means one whose manifest cannot be read.
Result<void> retire_backup(const Repository& repository, const BackupName& name, const std::string& id,
                           const std::stop_token& stop, const KnownBackups& known = {});

// Retires it too, since a backup that was cancelled may write its manifest until it has let go of its lease.
// It deletes no chunk while any manifest of the volume cannot be read.
Result<void> sweep_after(const Repository& repository, const BackupName& name, const std::string& id,
                         const std::string& lease_holder, const LeaseTerms& terms,
                         const std::stop_token& stop, const KnownBackups& known = {});

}  // namespace drover
