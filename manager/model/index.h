#pragma once

#include <set>
#include <string>
#include <variant>
#include <vector>

#include "manager/model/persistent_map.h"
#include "proto/manager.pb.h"

// What is derived from the records, so that no question about one volume or node has to look at them all.

namespace drover {

// What a volume or a backup is filed under.
enum class By : std::uint8_t {
  kName,
  kNamedRecord,  // The id of each in records_named_by().
  kSource,       // The id of the volume or backup that it is being cloned from, or still relies on.
  kImage,
  kSharedLayer,
  kAwaitedLayer,
  kNode,  // Where it has a replica, a controller or a leftover, or is to be attached.
  kEngineNode,
  kQueueNode,    // Where it has or awaits a turn.
  kSendingNode,  // What one of its transfers reads from.
  kFreezeNode,   // The CSI node that is to freeze it.
  kUnplaced,     // The empty text, while it has fewer replicas than it should.

  kBackupVolume,  // By name.
  kBackupHolder,  // The id of the volume that has its snapshot, while it is not at rest.
  kBackupNode,
  kBusyBackup,  // The empty text, while it is not at rest.
};

struct NodeLoad {
  std::uint32_t replicas = 0;
  std::uint64_t scheduled_bytes = 0;
  // Scheduled, but not written yet.
  std::uint64_t promised_bytes = 0;
  // The part of that which belongs to thick volumes.
  std::uint64_t reserved_bytes = 0;
  // Clones and rebuilds into it, running or queued.
  std::uint32_t arrivals = 0;

  bool operator==(const NodeLoad&) const = default;
};

// The volumes and backups that it may have to look at, or that it pins: its source, its origin, the other
// side of its recovery, the volumes that are kept until it is flattened, and the neighbours of its rebuilds.
std::set<std::string> records_named_by(const v1::Volume& volume);
std::set<std::string> queue_nodes_of(const v1::Volume& volume);

class Index {
 public:
  // Either may be null.
  void replace(const v1::Volume* before, const v1::Volume* after);
  void replace(const v1::Backup* before, const v1::Backup* after);

  // In order.
  std::vector<std::string> ids(By what, std::string_view subject = "", std::size_t limit = SIZE_MAX) const;
  NodeLoad load_of(const std::string& node) const;

 private:
  void refile(const std::set<std::string>& before, const std::set<std::string>& after);

  PersistentMap<std::monostate> entries_;
  PersistentMap<NodeLoad> loads_;
};

}  // namespace drover
