#pragma once

#include "manager/api/edits.h"

namespace drover {

// Checks the request's fields about cloning, and puts them into the new record.
Result<void> take_clone_fields(const v1::CreateVolumeRequest& request, VolumeDeclaration& volume);
// Pins the source, and fills in what the new record takes from it.
Result<void> inherit_from_source(const Edit& edit, VolumeDeclaration& volume);

struct PinnedSource {
  const Volume& volume;
  // Null if it is yet to be taken.
  const Snapshot* snapshot;
};

// The snapshot that a shallow volume refers to, which it has kept even if that is deleted.
Result<PinnedSource> snapshot_behind(const Records& records, const Volume& shallow);
// One that has been taken, and may still be used.
Result<PinnedSource> find_source_snapshot(const Records& records, const std::string& volume,
                                          const std::string& name);

// Fails unless it can be restored.
Result<const Backup*> find_restorable(const Records& records, const std::string& volume,
                                      const std::string& name);

}  // namespace drover
