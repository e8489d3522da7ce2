#pragma once

#include <stop_token>
#include <string>

#include "sparse/disk/file_system.h"

// Making a replica that belongs to no volume from one that did. Such a replica has a new id, epoch 0, and no
// volume id, name or membership. Both calls refuse one that is in use, rebuilding, or lacks any of its data.
namespace drover {

// Copies a replica directory, Longhorn's or Drover's, with all its snapshots, and does not change it. The
// copy is checked against the source's checksums, keeps its holes, and shares its blocks where the filesystem
// has reflinks. Longhorn's snapshots get ids. A `backing_file` that is not empty stands in for the recorded
// path.
//
// `to` must be absent or empty, or hold what an interrupted call left, which is removed. It becomes a replica
// in one last step, whole and durable, and a failure removes it. If it is a replica already, the call fails
// with kExists and leaves it alone.
Result<void> copy_replica(FileSystem& fs, const std::string& from, const std::string& to,
                          const std::string& backing_file, const std::stop_token& stop);

// Changes the identity of one of Drover's replicas in place, wholly or not at all.
Result<void> unbind_replica(FileSystem& fs, const std::string& directory);

}  // namespace drover
