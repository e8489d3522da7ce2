#pragma once

#include <atomic>
#include <stop_token>

#include "engine/concurrency/io_gate.h"
#include "engine/layer/chain_source.h"
#include "engine/layer/hidden_layer.h"
#include "engine/layer/layer_merge.h"
#include "engine/layer/live_chain.h"
#include "engine/replica/incoming_snapshot.h"
#include "engine/replica/link_folder.h"
#include "engine/replica/pins.h"
#include "engine/replica/replica_directory.h"
#include "sparse/base/mutex.h"
#include "sparse/disk/descriptors.h"
#include "sparse/transfer/sink.h"

namespace drover {

struct ReplicaOptions {
  // If not zero, a replica of this size is made where there is none.
  std::uint64_t size = 0;
  std::string backing_file;
  // What would take new space for data fails with kNoSpace rather than leave the filesystem less than this.
  std::uint64_t reserve_bytes = 0;
};

// The controller chooses all of it, so that every replica records the same.
struct NewSnapshot {
  std::string name;
  std::string id;
  std::string created;
  Labels labels;
  std::string source;
  // How many snapshots that are not removed the volume may have.
  std::uint64_t limit = kDefaultSnapshotLimit;
  // Drover's own. It is removed from the start, and no limit or full disk stands in its way.
  bool hidden = false;
};

struct ClonePlan {
  NewSnapshot snapshot;
  std::uint64_t source_size = 0;
  // The source leaves out a backing file, and this replica has the same one.
  bool shares_backing = false;
  // Go ahead although the volume holds data. Its snapshots stay; what was written since the last is lost.
  bool force = false;
};

// A layer whose map is known, and whose data is to come from a snapshot elsewhere.
struct NewBase {
  BaseRecord record;  // Without `arrived`.
  std::uint64_t size = 0;
  BlockMap map;
};

// What one replica has put into another's link folder.
struct LinkedLayers {
  std::vector<LayerEntry> layers;  // Parents first.
  // If the first is still arriving: that, where it comes from, and what is there.
  BaseRecord base;
  std::vector<std::string> sources;
  std::vector<Range> arrived;
};
// Has another replica link layers into the folder at this absolute path.
using Linker = std::function<Result<LinkedLayers>(const std::string& folder)>;

// The layers that have a hard link elsewhere, by names that are the same there.
struct SharedLayers {
  std::vector<std::string> all;
  std::vector<std::string> holding_up_purge;
};

struct RebuildPlan {
  std::uint64_t size = 0;
  BackingRecord backing;
  // Puts the replica's new identity into its record.
  std::function<void(VolumeRecord&)> identify;
};

struct PurgeObserver {
  ProgressHandler on_progress = ignore_progress;
  // Gets the layer that the purge is waiting for, and an empty name when it goes on.
  std::function<void(const std::string&)> on_wait = [](const std::string& /*layer*/) {};

  // Ends the purge between two steps, so that no merge is left half done.
  std::stop_token wind_up;
  // Of the copying of shared layers.
  ProgressHandler on_flatten = ignore_progress;
};

// An open layer's data and sums.
inline constexpr std::size_t kFilesPerLayer = 2;

// One copy of a volume: a tree of snapshots and a head, in a directory that it keeps locked.
// Every call is safe from any thread. Those that change the tree happen wholly or not at all, crash or no.
// A call that fails with kNoSpace has changed nothing that can be read.
class Replica {
 public:
  static Result<std::unique_ptr<Replica>> open(FileSystem& fs, const std::string& directory,
                                               const ReplicaOptions& options,
                                               const std::stop_token& stop = {});
  Replica(ReplicaDirectory directory, std::unique_ptr<LiveChain> chain);
  // Flushes and records a clean stop. Destroying a replica without it is as safe as a crash.
  Result<void> close();

  // I/O: replica.cpp.
  std::uint64_t size() const { return size_; }
  Result<void> read(std::uint64_t offset, MutableBytes into);
  Result<void> write(std::uint64_t offset, Bytes data);
  // For a thread that has other requests to see to. Both give up, having changed nothing, where they would
  // wait for a pause, a lazy clone's source or a read from the disk.
  bool read_at_once(std::uint64_t offset, MutableBytes into);
  std::optional<Result<void>> write_at_once(std::uint64_t offset, Bytes data);
  Result<void> write_zeros(Range range, Space space = Space::kRelease);
  Result<std::vector<Interval>> layout(Range range, std::size_t limit);
  // On success, every write that finished before this call survives power loss.
  Result<void> flush();
  // Knows of those requests, for copies that are to yield to them.
  const std::shared_ptr<GuestPriority>& guests() const { return guests_; }

  Catalog catalog();
  bool head_is_empty();
  // Fails if the replica takes no more changes until it is restarted.
  Result<void> check_sound();
  // Fails if its files have been deleted, moved or replaced. So does every flush, and from then on every
  // change. Reads go on, since the open files may be the last copy.
  Result<void> check_files();
  // Changes keys of the volume's record that do not bear on its content, durably.
  Result<void> amend(const std::function<void(VolumeRecord&)>& edit);
  Result<void> expand(std::uint64_t size);

  // Snapshots: replica_snapshots.cpp.
  // Does, while I/O goes on, all that is slow or likely to fail. A later call replaces it.
  Result<void> prepare_snapshot(const NewSnapshot& snapshot);
  Result<void> commit_snapshot(const std::string& id);
  void abort_snapshot();
  Result<void> snapshot(const NewSnapshot& snapshot);
  // Drops the head for an empty one on `snapshot`. Later snapshots stay, as a branch.
  Result<void> revert(const std::string& snapshot);
  // Only marks it. Succeeds if it is gone already.
  Result<void> remove_snapshot(const std::string& snapshot);
  // Fails with kCorrupt if another is recorded.
  Result<void> record_digest(const std::string& snapshot, const std::string& id, const std::string& digest);
  // The next three pin their layers, which then hold still whatever the replica does.
  // The head can be read, as kHeadName, only by a caller that keeps writers away.
  Result<std::unique_ptr<Source>> open_snapshot(const std::string& snapshot, Backing backing);
  Result<std::unique_ptr<Source>> open_snapshot_by_id(const std::string& id, ChainSelection selection);
  // A base that is still arriving is not found.
  Result<std::shared_ptr<const Layer>> open_layer(const std::string& layer, OpenMode mode = OpenMode::kRead);
  // As changed_extents() gives them. With an empty `base`, where the snapshot holds data.
  Result<std::vector<Range>> snapshot_extents(const std::string& snapshot, const std::string& base,
                                              std::uint64_t from, std::size_t limit);
  // The sealed layers that have blocks without a checksum.
  Result<std::vector<std::string>> layers_lacking_sums();

  // For lazy clones and shallow volumes: replica_reads.cpp. Like a guest's reads, these hold up no purge.
  Result<void> read_snapshot(const std::string& id, std::span<const Range> ranges, MutableBytes into);
  // Up to `limit` extents that tile `range`, as far as the snapshot goes.
  Result<std::vector<Extent>> map_snapshot(const std::string& id, Backing backing, Range range,
                                           std::size_t limit);

  // replica_purge.cpp. Deletes removed snapshots or merges them into their children, and waits for those that
  // are pinned. Then it copies the shared layers that are to be flattened, or that lie too deep. Only one may
  // run at a time. One that is stopped leaves VolumeRecord::purging set.
  Result<void> purge(const std::stop_token& stop, const PurgeObserver& observer = {});

  // replica_reclaim.cpp. Frees the blocks that the head has covered and flushed in the removed layers
  // directly beneath it, down to the first that is shared, pinned, arriving or being purged. It asks
  // `may_go_on` before each of its short steps, and a later call takes up the rest. It must not run on a
  // rebuild's source.
  Result<void> reclaim(const std::function<bool()>& may_go_on = [] { return true; });

  // As the target of a clone: replica_clone.cpp.
  // Marks the volume incomplete, and returns the sink whose commit installs the snapshot, reverts to it and
  // clears the mark in one step. If that does not happen, destroy the sink and call fail_clone().
  Result<std::unique_ptr<IncomingSink>> begin_clone(const ClonePlan& plan);
  // Fills that sink by reflinks to the layers that `link` lends. If it fails, the sink can still be sent to.
  Result<void> clone_by_reflinks(const ClonePlan& plan, const Linker& link, IncomingSink& sink,
                                 const ProgressHandler& on_progress, const std::stop_token& stop);
  bool may_have_reflinks();
  // What has arrived is kept for another try. If nothing has, the volume is usable again.
  void fail_clone(const Error& error);
  // Discards a failed clone's data. The volume is then as it was before the clone.
  Result<void> abandon_clone();

  // Sharing layers with other replicas: replica_links.cpp.
  // The chain of the snapshot of that id, or without one those of `layer_ids` that are here.
  Result<LinkedLayers> lend_layers(const std::string& snapshot_id, const std::set<std::string>& layer_ids,
                                   const std::string& folder);
  // Makes a new replica a linked clone, wholly or not at all. The order's sources are filled in if they are
  // needed.
  Result<void> link_clone(const NewSnapshot& snapshot, FlattenOrder order, const Linker& link);
  // While rebuilding: takes the lender's files for the layers that have their ids. They must still be
  // compared.
  Result<void> borrow_layers(const Linker& link);
  Result<SharedLayers> shared_layers();

  // Having a base that is still arriving: replica_base.cpp.
  // Makes a new replica a lazy clone, wholly or not at all.
  Result<void> lazy_clone(const NewSnapshot& snapshot, const FlattenOrder& order, const NewBase& base);
  // While rebuilding: makes one of its layers the base.
  Result<void> rebuild_base(const NewBase& base);
  // Null if there is none.
  std::shared_ptr<FillingLayer> base();
  // Where every base from now on gets its data. Null ends the fetching for good.
  void read_bases_with(const std::function<BaseReader(const VolumeRecord&)>& reader_for);
  // Makes it an ordinary layer, if all of it has arrived.
  Result<void> finish_base();

  // As the target of a rebuild, in this order: replica_rebuild.cpp.
  // Marks the replica incomplete. It then takes writes of whole blocks, on an empty head, and serves no
  // reads.
  Result<void> begin_rebuild(const RebuildPlan& plan, const std::stop_token& stop);
  // Gives it the snapshots of `wanted`, still to be patched, with what it has written since on `anchor`.
  // Its own base is emptied, unless it is `kept_base`.
  Result<void> take_tree(const Tree& wanted, const std::string& anchor, const std::stop_token& stop,
                         const std::string& kept_base = "");
  // Empties a layer that others rely on, so that it may be patched.
  Result<void> unshare_layer(const std::string& layer);
  Result<std::unique_ptr<Sink>> patch_layer(const std::string& layer, std::span<const Range> ranges);
  Result<void> finish_rebuild();

 private:
  struct PreparedSnapshot {
    std::string id;
    std::string layer;
    TreeChange change;
    ReplicaDirectory::Draft draft;
  };
  enum class StepOutcome : std::uint8_t { kDone, kPinned };

  // These need change_mutex_ held.
  Result<void> check_changeable(bool even_while_rebuilding = false) const;
  Result<void> check_new_snapshot(const NewSnapshot& snapshot);
  Result<void> free_snapshot_name(const NewSnapshot& snapshot);
  Result<TreeChange> plan_seal(const NewSnapshot& snapshot, const std::string& from, std::uint64_t size,
                               const std::string& parent) const;
  Result<std::string> unused_head_name() const;
  Result<void> apply(const TreeChange& change);
  std::vector<std::string> own_layers() const;
  Result<bool> is_relied_on(const std::string& layer);
  Result<void> check_last_patch();
  Result<void> check_is_new(const NewSnapshot& snapshot, std::uint64_t size);
  Result<TreeChange> plan_first_snapshot(const NewSnapshot& snapshot, const std::string& from,
                                         std::uint64_t size, const std::string& parent) const;
  Result<void> put_base(TreeChange& change, BaseRecord base, std::uint64_t size,
                        std::span<const Range> arrived);
  Result<void> stage_base(TreeChange& change, const NewBase& base);
  Result<void> drop_base();
  Result<std::unique_ptr<Source>> open_pinned(const std::string& layer, ChainSelection selection);
  Result<bool> shares_any(const std::vector<std::string>& layers) const;
  Result<std::unique_ptr<Source>> open_run(const std::vector<std::string>& run) const;
  void forget_views();
  // Refuses if that many more layers would bring the process too near its limit of open files.
  Result<void> check_can_open(std::size_t layers, Headroom headroom = Headroom::kHalf);
  // The content at `layer`, with that check.
  Result<std::shared_ptr<const ChainView>> open_view(const std::string& layer);
  Result<std::vector<std::string>> layers_to_reclaim();
  Result<bool> reclaim_step(bool is_first);
  Result<void> reclaim_from(const std::string& name, HiddenLayer& hidden);

  // These need io_gate_ paused as well.
  Result<void> flush_head();
  // After a change to the head: opens it on `below`, or stops serving.
  Result<void> reopen_head(Result<void> changed,
                           const std::function<Result<std::shared_ptr<const ChainView>>()>& below);
  Result<void> install_clone(const ClonePlan& plan, std::uint64_t size);
  Result<void> update_clone(const CloneRecord& clone);
  void decide_whether_to_serve();
  Result<void> reopen_below(Result<void> changed);

  // These need io_gate_ passed.
  Result<void> await_base(Range range) const;
  Result<void> await_edges(Range range) const;

  // These take the locks themselves.
  Result<StepOutcome> run_step(const PurgeStep& step, const std::stop_token& stop,
                               const ProgressHandler& on_progress);
  Result<void> prune(const PurgeStep& step, const std::stop_token& stop);
  Result<void> merge(const PurgeStep& step, const std::stop_token& stop, const ProgressHandler& on_progress);
  // `follow` makes the live view that goes with the change. It gets the old one, and the layer's place in it.
  using ViewChange = std::function<Result<ChainView>(const ChainView& view, std::size_t lower)>;
  Result<void> publish_step(const PurgeStep& step, const std::function<Result<void>()>& change,
                            const ViewChange& follow = nullptr);
  Result<void> while_altering(const PurgeStep& step,
                              const std::function<Result<void>(WritableLayer&, WritableLayer*)>& alter);
  Result<void> fold_unwanted(const Tree& wanted, const std::stop_token& stop);
  Result<void> take_purge_steps(const std::stop_token& stop, const PurgeObserver& observer);
  Result<void> copy_runs(const std::stop_token& stop, const PurgeObserver& observer);
  Result<void> copy_run(const std::vector<std::string>& run, const std::stop_token& stop,
                        const ProgressHandler& on_progress);
  Result<void> install_run(const std::vector<std::string>& run, const Catalog& before,
                           const std::stop_token& stop);
  Result<void> with_view(const std::string& id, const std::function<Result<void>(const ChainView&)>& use);

  Mutex change_mutex_;  // Guards the next group. Taken before io_gate_.
  ReplicaDirectory directory_;
  Pins pins_;
  std::unique_ptr<PreparedSnapshot> prepared_;
  std::set<std::string> being_purged_;
  std::set<std::string> being_copied_;         // By id, since a snapshot may take a layer's name meanwhile.
  std::map<std::string, HiddenLayer> hidden_;  // Whatever else may change a layer or the head clears it.
  bool clone_has_data_ = false;
  std::string rebuild_anchor_;
  std::shared_ptr<WritableLayer> last_patch_;
  std::stop_source readers_voided_;
  std::function<BaseReader(const VolumeRecord&)> reader_for_;

  const std::shared_ptr<GuestPriority> guests_ = std::make_shared<GuestPriority>();

  Mutex views_mutex_;  // Guards the next, which grows only while change_mutex_ is held.
  std::map<std::string, std::shared_ptr<const ChainView>> views_;  // By snapshot id.

  IoGate io_gate_;  // The next group changes only while it is paused and change_mutex_ is held.
  std::unique_ptr<LiveChain> chain_;
  std::shared_ptr<FillingLayer> base_;
  Result<void> sound_;
  Result<void> serving_;
  bool rebuilding_ = false;
  std::atomic<std::uint64_t> size_;
};

}  // namespace drover
