#include "manager/api/freeze_watch.h"

#include "manager/api/views.h"

namespace drover {

v1::SnapshotList freezes_awaited_from(const Records& records, const std::string& client) {
  v1::SnapshotList list;
  for (const Volume* volume : records.volumes_by(By::kFreezeNode, client)) {
    for (const Snapshot& snapshot : volume->snapshots) {
      if (needs_freeze(*volume, snapshot) && !snapshot.is_frozen())
        *list.add_items() = view_of(snapshot, *volume);
    }
  }
  return list;
}

void FreezeWatch::await(const std::string& client, Clock::time_point deadline, const std::stop_token& stop) {
  Event is_awaited;
  MutexLock lock{mutex_};
  const auto own = waiters_.emplace(client, &is_awaited);
  lock.unlock();
  if (freezes_awaited_from(*state_.view(), client).items().empty()) is_awaited.wait(stop, deadline);
  lock.lock();
  waiters_.erase(own);
}

void FreezeWatch::follow(const std::stop_token& stop) {
  for (ClusterState::View records = state_.view(); !stop.stop_requested();
       records = state_.await_change(*records, kNever, stop)) {
    records->index.scan(By::kFreezeNode, {}, [&](const Index::Entry& entry) {
      if (freezes_awaited_from(*records, entry.subject).items().empty()) return true;
      const MutexLock lock{mutex_};
      for (auto [waiter, end] = waiters_.equal_range(entry.subject); waiter != end; ++waiter)
        waiter->second->set();
      return true;
    });
  }
}

}  // namespace drover
