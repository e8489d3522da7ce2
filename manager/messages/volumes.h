#pragma once

#include <algorithm>
#include <set>
#include <string>

#include "manager/messages/searches.h"
#include "manager/messages/timeouts.h"
#include "manager/messages/wall_time.h"
#include "manager/messages/words.h"
#include "proto/manager.pb.h"
#include "sparse/base/result.h"

// For clients: what the API's description of a volume says.
namespace drover {

inline const v1::Snapshot* find_snapshot(const v1::Volume& volume, const std::string& name) {
  return find_by(volume.snapshots(), name, &v1::Snapshot::name);
}
inline const v1::Ticket* find_ticket(const v1::Volume& volume, const std::string& id) {
  return find_by(volume.tickets(), id, &v1::Ticket::id);
}

// It is a clone that has not completed, whether or not it still may.
bool lacks_content(const v1::Volume& volume);
// Its clone is waiting, running, or to be tried again. Until then its source is pinned.
bool is_cloning(const v1::Volume& volume);
// Fails, with how far the clone has come or why it has failed, while the volume lacks its content.
Result<void> check_cloned(const v1::Volume& volume);
// It is a reference to a snapshot, and has no replicas.
inline bool is_shallow(const v1::Volume& volume) { return volume.clone_mode() == word::kShallow; }
// Its clone copies no data before it completes, so all its replicas are made at once.
inline bool is_instant(const v1::Volume& volume) {
  return volume.clone_mode() == word::kLinked || volume.clone_mode() == word::kLazy;
}
// It reads from a snapshot elsewhere, or has layers that it has not made its own.
inline bool relies_on_source(const v1::Volume& volume) {
  return volume.has_origin() || volume.clone_depth() > 0;
}
inline bool is_restore(const v1::Volume& volume) { return volume.data_source().starts_with("bk://"); }
inline bool is_recovering(const v1::Volume& volume) { return volume.recovery().state() == word::kPending; }
// As snap://VOLUME/SNAPSHOT or bk://VOLUME/BACKUP.
std::string text_of(const v1::Origin& origin);
inline bool is_flattening(const v1::Volume& volume) { return volume.flatten().state() == word::kPending; }

inline bool is_scrubbing(const v1::Volume& volume) { return volume.scrub().state() == word::kPending; }
bool is_reverting(const v1::Volume& volume);
inline bool is_expanding(const v1::Volume& volume) { return volume.current_size() < volume.size(); }

// It holds all of the volume, and is reachable.
bool is_usable(const v1::Replica& replica);
// It exists on the replicas.
inline bool is_taken(const v1::Snapshot& snapshot) { return snapshot.size() > 0; }
// It holds on to its volume's data after the volume is deleted.
bool is_kept(const v1::Snapshot& snapshot);

bool has_front_end(const v1::Ticket& ticket);
bool needs_endpoint(const v1::Ticket& ticket);
// The ids of the tickets that have a front end. Each is a client that the controller can cut off.
std::set<std::string> wanted_clients(const v1::Volume& volume);
// The node that a ticket insists on, or nothing.
std::string pinned_node(const v1::Volume& volume);

}  // namespace drover
