#pragma once

#include <set>
#include <string>
#include <variant>
#include <vector>

#include "manager/model/backup.h"
#include "manager/model/read_set.h"
#include "manager/model/transfer_queues.h"
#include "proto/manager.pb.h"

// What is derived from the records, so that no question about one volume or node has to look at them all.

namespace drover {

// What a record is filed under.
enum class By : std::uint8_t {
  // Rules rest on these, so a transaction that searches by one is conditional on the result.
  kName,
  kNamedRecord,  // The id of each in records_named_by().
  kImage,
  kBackupVolume,  // By name.
  kBackupHolder,  // The id of the volume that has its snapshot, while it is not at rest.

  // These only guide the leader's choices, or are shown.
  kSource,  // The id of the volume or backup that it is being cloned from, or still relies on.
  kSharedLayer,
  kFamily,        // Each of family_keys().
  kFamilyOnNode,  // The same as "KEY NODE", for each node with a usable replica.
  kAwaitedLayer,
  kNode,  // Where it has a replica, a controller or a leftover, or is to be attached.
  kControllerNode,
  kSendingNode,  // What one of its transfers reads from.
  kScrubNode,    // Where it has a replica, while it is being scrubbed.
  kFreezeNode,   // The CSI node that is to freeze it.
  kUnplaced,     // Under-replicated volumes. The subject is always empty.
  kBackupNode,
  kBusyBackup,     // Backups that are not at rest. The subject is always empty.
  kDeletedVolume,  // The event log of a volume that is gone, by the volume's name.
};

constexpr bool is_guarded(By what) { return what < By::kSource; }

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
std::set<std::string> records_named_by(const Volume& volume);

// Volumes that may have layers in common have one of these in common: its shared layers, and the id of a
// linked clone's source.
std::vector<std::string> family_keys(const Volume& volume);

class Index {
 public:
  struct Entry {
    std::string subject;
    std::string id;
  };

  // Either record may be null. The guards of the searches that now find more are added to `guards`.
  void replace(const std::string& id, const Volume* before, const Volume* after,
               std::set<std::string>& guards);
  void replace(const std::string& id, const Backup* before, const Backup* after,
               std::set<std::string>& guards);
  void replace(const std::string& id, const record::EventLog* before, const record::EventLog* after,
               std::set<std::string>& guards);
  // As Table::track().
  void track(ReadSet* reads) { reads_ = reads; }

  // In order.
  std::vector<std::string> ids(By what, std::string_view subject = "", std::size_t limit = SIZE_MAX) const;
  std::size_t count(By what, std::string_view subject) const;
  // Visits the entries of all subjects that come after `after`, in order, until `visit` returns false. It is
  // not tracked.
  void scan(By what, const Entry& after, const std::function<bool(const Entry&)>& visit) const;

  NodeLoad load_of(const std::string& node) const;
  const TransferQueues& queues() const { return queues_; }

 private:
  void refile(const std::set<std::string>& before, const std::set<std::string>& after,
              std::set<std::string>& guards);

  PersistentMap<std::monostate> entries_;
  PersistentMap<NodeLoad> loads_;
  TransferQueues queues_;
  ReadSet* reads_ = nullptr;
};

}  // namespace drover
