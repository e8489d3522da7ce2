#pragma once

#include <set>

#include "manager/model/persistent_map.h"
#include "manager/model/volume.h"

namespace drover {

// A flatten counts as a clone. The making of linked and lazy clones takes a moment, and waits only for its
// kind.
enum class Transfer : std::uint8_t { kClone, kInstantClone, kRebuild };

inline Transfer kind_of_clone(const Volume& volume) {
  return is_instant(volume) ? Transfer::kInstantClone : Transfer::kClone;
}

struct QueueName {
  Transfer kind;
  std::string node;
  auto operator<=>(const QueueName&) const = default;
};

// Who runs and who waits on each node, in order, as the volumes' records say. A copy costs nothing.
class TransferQueues {
 public:
  // Either may be null.
  void replace(const Volume* before, const Volume* after);

  // The other volumes' transfers that run, or have waited since before `since`.
  std::size_t ahead_of(const QueueName& queue, const std::string& volume_id, const Stamp& since) const;
  // The ids of the first `count` volumes, beginning with those that run.
  std::vector<std::string> front(const QueueName& queue, std::size_t count) const;

  // Those in which the change makes room.
  static std::set<QueueName> left_between(const Volume& before, const Volume& after);

 private:
  PersistentMap<std::string> entries_;  // The values are volume ids.
};

}  // namespace drover
