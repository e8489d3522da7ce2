#pragma once

#include <set>

#include "engine/replica/head_files.h"
#include "engine/replica/io_path.h"
#include "engine/replica/pins.h"
#include "engine/replica/replica_directory.h"
#include "engine/replica/view_cache.h"
#include "sparse/disk/descriptors.h"

namespace drover {

// An open layer's data and sums.
inline constexpr std::size_t kFilesPerLayer = 2;

// A snapshot whose files are staged, so that the pause has only to commit it.
struct PreparedSnapshot {
  std::string id;
  std::string layer;
  TreeChange change;
  ReplicaDirectory::Draft draft;
  Clock::time_point prepared_at = monotonic_now();
};

// A replica's tree of layers: the catalog, who is using which layer, and the one way to change it. Snapshots,
// purges, clones and rebuilds are operations on this store, and hold `mutex` while they use it.
//
// Lock order: `mutex`, then the view cache's gate, then the I/O path's gate. Guest I/O never takes `mutex`,
// but a snapshot's commit does while the guest is paused. So queries load block maps without it, and
// maintenance waits for a prepared snapshot.
class LayerStore {
 public:
  using ReaderFactory = std::function<BaseReader(const VolumeRecord&)>;
  using View = std::shared_ptr<const ChainView>;

  // The layers that a purge is working on without the lock.
  struct BusyLayers {
    std::set<std::string> altered;
    std::set<std::string> copied_ids;  // By id, since a snapshot may take a layer's name meanwhile.
  };

  LayerStore(ReplicaDirectory& directory, HeadFiles& head_files, std::unique_ptr<LiveChain> chain,
             IoPath& io_path, std::shared_ptr<ReplicaSignals> signals);

  Catalog catalog() EXCLUDES(mutex);
  // Fails if the replica takes no more changes until it is reopened.
  Result<void> check_sound() EXCLUDES(mutex);
  // Durably changes keys of the volume's record that bear neither on its content nor on its membership.
  Result<void> amend(const std::function<void(VolumeRecord&)>& edit) EXCLUDES(mutex);
  // Where every base from now on gets its data. Null ends the fetching for good.
  void read_bases_with(const ReaderFactory& reader_for) EXCLUDES(mutex);
  Result<void> close() EXCLUDES(mutex);

  FileSystem& fs() const { return directory_.fs(); }
  ChangeSignal& changes() const { return signals_->changes; }
  ReplicaDirectory& directory() REQUIRES(mutex) { return directory_; }
  const Catalog& tree() REQUIRES(mutex) { return directory_.catalog(); }
  const VolumeRecord& volume() REQUIRES(mutex) { return directory_.volume(); }
  const ServingState& state() REQUIRES(mutex) { return state_; }
  LiveChain& chain() REQUIRES(mutex) { return *state_.chain; }
  Pins& pins() REQUIRES(mutex) { return pins_; }

  Result<void> check_changeable(bool even_while_rebuilding = false) REQUIRES(mutex);
  // Refuses if that many more layers would bring the process too near its limit of open files.
  Result<void> check_can_open(std::size_t layers, Headroom headroom = Headroom::kHalf) REQUIRES(mutex);
  Result<bool> shares_any(const std::vector<std::string>& layers) REQUIRES(mutex);
  Result<std::string> unused_head_name() REQUIRES(mutex);
  // The content at `layer`. It loads the maps under the lock, so it is not for queries.
  Result<View> open_view(const std::string& layer) REQUIRES(mutex);

  // Locks the store for a query. The layers that it then finds keep their names and maps through load().
  void await_query(MutexLock& lock) REQUIRES(mutex);
  template <class Loader>
  auto load(MutexLock& lock, Loader loader) REQUIRES(mutex) NO_THREAD_SAFETY_ANALYSIS {
    ++loads_;
    lock.unlock();
    auto loaded = loader();
    lock.lock();
    if (--loads_ == 0) turn_changed_.notify_all();
    return loaded;
  }
  // Before a sealed layer is altered, renamed or dropped: waits for the queries that are loading maps, and
  // briefly for the commit of a prepared snapshot.
  void await_maintenance(MutexLock& lock) REQUIRES(mutex);

  // Commits a change, wholly or not at all, crash or no.
  Result<void> apply(const TreeChange& change) REQUIRES(mutex);
  // For a change to a layer's content that does not go through apply(). What was derived from the layers is
  // valid for as long as generation() stays the same.
  void advance_generation() REQUIRES(mutex);
  std::uint64_t generation() const REQUIRES(mutex) { return generation_; }
  std::unique_ptr<PreparedSnapshot> exchange_prepared(std::unique_ptr<PreparedSnapshot> prepared)
      REQUIRES(mutex);
  const PreparedSnapshot* prepared() const REQUIRES(mutex) { return prepared_.get(); }

  // After a change to the head: serves the chain that `open` gives, or stops serving if that fails.
  Result<void> reopen(Result<void> changed, const std::function<Result<std::unique_ptr<LiveChain>>()>& open)
      REQUIRES(mutex, io.gate);
  // The same for a head that is opened from its files, on `below`.
  Result<void> reopen_head(Result<void> changed, const std::function<Result<View>()>& below)
      REQUIRES(mutex, io.gate);
  // For a volume without clients, since it loads the whole chain during the pause.
  Result<void> apply_and_reopen(const TreeChange& change) REQUIRES(mutex, io.gate);
  // Puts the head on another view of the same content, in a short pause of its own.
  void switch_view(View below) REQUIRES(mutex);
  // The same with a view that is loaded from the files first.
  Result<void> reload_view() REQUIRES(mutex);
  Error fail_for_good(const Error& cause) REQUIRES(mutex);
  // Derives from the records whether the replica may serve, and tells the I/O path.
  void update_serving_state() REQUIRES(mutex, io.gate);

  Mutex mutex;
  IoPath& io;
  HeadFiles& heads GUARDED_BY(mutex);
  ViewCache views;
  BusyLayers busy GUARDED_BY(mutex);
  // Stopped when a rebuild lets go of layers that exports may still be reading.
  std::stop_source readers_voided GUARDED_BY(mutex);

 private:
  ReplicaDirectory& directory_;
  const std::shared_ptr<ReplicaSignals> signals_;
  ServingState state_ GUARDED_BY(mutex);
  Pins pins_ GUARDED_BY(mutex);
  std::unique_ptr<PreparedSnapshot> prepared_ GUARDED_BY(mutex);
  ReaderFactory reader_for_ GUARDED_BY(mutex);
  std::uint64_t generation_ GUARDED_BY(mutex) = 0;
  std::size_t loads_ GUARDED_BY(mutex) = 0;
  std::size_t waiting_maintenance_ GUARDED_BY(mutex) = 0;
  CondVar turn_changed_;
};

}  // namespace drover
