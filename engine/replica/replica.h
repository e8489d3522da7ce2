#pragma once

#include <cstdint>
#include <memory>
#include <mutex>
#include <stop_token>
#include <string>

#include "engine/concurrency/io_gate.h"
#include "engine/layer/chain_source.h"
#include "engine/layer/live_chain.h"
#include "engine/replica/replica_directory.h"
#include "sparse/transfer/sink.h"

namespace drover {

inline constexpr std::size_t kMaxChainSnapshots = 250;

struct ReplicaOptions {
  // If not zero, a replica of this size is made where there is none.
  std::uint64_t size = 0;
  std::string backing_file;
};

// The controller chooses all of it, so that every replica records the same.
struct NewSnapshot {
  std::string name;
  std::string id;
  std::string created;
  Labels labels;
};

struct ClonePlan {
  NewSnapshot snapshot;
  std::string from_address;
  std::uint64_t source_size = 0;
  // The source leaves out a backing file, and this replica has the same one.
  bool shares_backing = false;
  // Go ahead although the volume holds data. Its snapshots stay; what was written since the last is lost.
  bool force = false;
};

// One copy of a volume: a tree of snapshots and a head, in a directory that it keeps locked.
// Every call is safe from any thread. Those that change the tree happen wholly or not at all, crash or no.
class Replica {
 public:
  static Result<std::unique_ptr<Replica>> open(FileSystem& fs, const std::string& directory,
                                               const ReplicaOptions& options,
                                               const std::stop_token& stop = {});
  Replica(ReplicaDirectory directory, std::unique_ptr<LiveChain> chain);

  // Flushes and records a clean stop. Destroying a replica without it is as safe as a crash.
  Result<void> close();

  Result<void> read(std::uint64_t offset, MutableBytes into);
  Result<void> write(std::uint64_t offset, Bytes data);
  Result<void> write_zeros(Range range, Space space = Space::kRelease);
  Result<std::vector<Interval>> layout(Range range, std::size_t limit);
  // On success, every write that finished before this call survives power loss.
  Result<void> flush();

  Catalog catalog();
  // Returns the new epoch, once it is durable.
  Result<std::uint64_t> raise_epoch();

  Result<void> snapshot(const NewSnapshot& snapshot);
  // Drops the head for an empty one on `snapshot`. Later snapshots stay, as a branch.
  Result<void> revert(const std::string& snapshot);
  // The source stays valid and unchanging whatever the replica does next.
  Result<std::unique_ptr<Source>> open_snapshot(const std::string& snapshot, Backing backing);

  // Marks the volume incomplete, and returns the sink whose commit installs the snapshot, reverts to it and
  // clears the mark in one step. If that does not happen, destroy the sink and call fail_clone().
  Result<std::unique_ptr<Sink>> begin_clone(const ClonePlan& plan);
  // What has arrived is kept for another try. If nothing has, the volume is usable again.
  void fail_clone(const Error& error);
  // Discards a failed clone's data. The volume is then as it was before the clone.
  Result<void> abandon_clone();

 private:
  Result<void> check_new_snapshot(const NewSnapshot& snapshot) const;
  Result<void> seal(const Layer& layer, const std::string& from, const NewSnapshot& snapshot,
                    LayerRecord record, const ChainView& below, ReplicaDirectory::Change change);
  Result<void> replace_head(const std::string& parent, std::shared_ptr<const ChainView> below,
                            ReplicaDirectory::Change change);
  Result<void> install_clone(const ClonePlan& plan, const Layer& layer);
  Result<void> update_clone(const CloneRecord& clone);
  void decide_whether_to_serve();

  std::mutex change_mutex_;  // Guards the next two. Taken before io_gate_.
  ReplicaDirectory directory_;
  bool clone_has_data_ = false;

  IoGate io_gate_;  // The next two change only while it is paused and change_mutex_ is held.
  std::unique_ptr<LiveChain> chain_;
  Result<void> serving_;
};

}  // namespace drover
