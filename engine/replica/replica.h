#pragma once

#include "engine/replica/clone_intake.h"
#include "engine/replica/expansion.h"
#include "engine/replica/layer_reader.h"
#include "engine/replica/membership_store.h"
#include "engine/replica/purge.h"
#include "engine/replica/rebuild_intake.h"
#include "engine/replica/reclaim.h"
#include "engine/replica/snapshots.h"

namespace drover {

struct ReplicaOptions {
  // If not zero, a replica of this size is made where there is none.
  std::uint64_t size = 0;
  std::string backing_file;
  // What would take new space for data fails with kNoSpace rather than leave the filesystem less than this.
  std::uint64_t reserve_bytes = 0;
};

// One copy of a volume: a tree of snapshots and a head, in a directory that it keeps locked. It only wires
// its parts together, and each of them is safe from any task.
class Replica {
  const std::shared_ptr<IoScheduler> scheduler_;
  const std::unique_ptr<FileSystem> fs_;
  const std::unique_ptr<ReplicaDirectory> directory_;
  const std::unique_ptr<HeadFiles> heads_;
  const std::shared_ptr<ReplicaSignals> signals_ = std::make_shared<ReplicaSignals>();
  std::atomic<bool> has_seen_damage_ = false;

 public:
  static Result<std::unique_ptr<Replica>> open(FileSystem& fs, const std::string& directory,
                                               const ReplicaOptions& options,
                                               const std::stop_token& stop = {});
  Replica(std::shared_ptr<IoScheduler> scheduler, std::unique_ptr<FileSystem> fs,
          std::unique_ptr<ReplicaDirectory> directory, std::unique_ptr<HeadFiles> heads,
          std::unique_ptr<LiveChain> chain);
  // Flushes and records a clean stop. Destroying a replica without it is as safe as a crash.
  Result<void> close() { return layers.close(); }

  Catalog catalog() { return layers.catalog(); }
  IoScheduler& scheduler() const { return *scheduler_; }
  ReplicaSignals& signals() const { return *signals_; }
  // Fails if the replica takes no more changes until it is reopened.
  Result<void> check_sound();
  // Fails if its files have been deleted, moved or replaced. So does every flush, and from then on every
  // change. Reads go on, since the open files may be the last copy.
  Result<void> check_files();
  // The same, but a look that merely fails is no loss.
  bool has_lost_files() { return !check_files() && !directory_->watch().last_verdict(); }

  // Whether work other than a guest's read has met damage since the last scrub began. Nothing has repaired
  // that.
  bool has_seen_damage() const { return has_seen_damage_; }
  void set_damage_seen(bool is_seen);
  // The same for a guest's read, which its controller repairs at once unless it is of the first release.
  std::atomic<bool> has_failed_a_read = false;
  template <class T>
  Result<T> noting_damage(Result<T> result) {
    if (!result && result.error().code() == ErrorCode::kCorrupt) set_damage_seen(true);
    return result;
  }

  // The three owners of state, each with its own lock.
  IoPath io;
  MembershipStore membership;
  LayerStore layers;

  // The operations on the layer store that keep state, or that belong together.
  Snapshots snapshots{layers};
  LayerReader reader{layers};
  LayerLinks links{layers};
  LazyBase base{layers};
  CloneIntake clone{layers};
  RebuildIntake rebuild{layers};
  Reclaim reclaim{layers};
};

}  // namespace drover
