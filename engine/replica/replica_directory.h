#pragma once

#include <stop_token>

#include "engine/layer/filling_layer.h"
#include "engine/layer/space_reserve.h"
#include "engine/layer/writable_layer.h"
#include "engine/replica/backing_file.h"
#include "engine/replica/catalog.h"
#include "engine/replica/directory_watch.h"
#include "engine/replica/layer_location.h"
#include "engine/replica/longhorn_checks.h"
#include "engine/replica/record_file.h"
#include "engine/replica/tree_plans.h"

namespace drover {

struct DirectoryOptions {
  // Writers take the exclusive lock.
  LockMode lock = LockMode::kExclusive;
  // In place of the recorded path.
  std::string backing_file;
  // For a reader, which may not write in the directory: a free path for a backing file's raw copy.
  std::string scratch_file;
  bool ignore_checksums = false;
  // What new data must leave free on the filesystem.
  std::uint64_t reserve_bytes = 0;
  IfUnsure if_longhorn_may_run = IfUnsure::kRefuse;
};

// A locked replica directory, and the one way to change what it holds.
//
// A change makes its files under staged names, and replacing volume.meta commits it; the files get their own
// names afterwards. So a crash at any moment leaves the old replica or the new one. One thread uses it at a
// time.
class ReplicaDirectory {
 public:
  // The files of a change that is not committed yet. Destroying the draft removes them.
  class Draft {
   public:
    explicit Draft(ReplicaDirectory& directory);
    Draft(const Draft&) = delete;
    Draft& operator=(const Draft&) = delete;
    ~Draft();

    Result<void> stage(const std::string& name, const LayerPlan& plan);
    // For a head that is in use. Its map comes from memory, since damage at the end of the file would pass
    // for a torn record.
    Result<void> stage_grown_head(const std::string& name, const LayerPlan& plan, Layer head);
    // Takes the map of a layer that has been written to since it was staged.
    Result<void> stage_map(const std::string& name, const std::string& from);
    // Brings the staged map of a layer that has grown up to date, and gives the length of its file.
    Result<std::uint64_t> extend_map(const std::string& name, std::span<const Extent> changes);
    Result<void> commit(VolumeRecord volume, const std::vector<std::string>& dropped,
                        MembershipKeys keys = MembershipKeys::kKeep);

   private:
    std::string path_for(const std::string& file);
    Result<void> stage_link(const std::string& from, const std::string& file);
    Result<void> stage_growth(const std::string& name, Layer layer, std::uint64_t size);
    Result<void> stage_record(const std::string& name, const LayerPlan& plan);

    ReplicaDirectory& directory_;
    const std::string token_;
    std::set<std::string> files_;
    std::map<std::string, LayerEntry> entries_;
  };

  // Checks the records and opens the backing file. It writes nothing but that file's raw copy.
  static Result<ReplicaDirectory> open(FileSystem& fs, const std::string& path,
                                       const DirectoryOptions& options, const std::stop_token& stop);

  FileSystem& fs() const { return *fs_; }
  DirectoryWatch& watch() const { return *fs_; }
  const std::string& path() const { return path_; }
  const Catalog& catalog() const { return catalog_; }
  // Its membership keys may be out of date. record_file() has the latest, and is safe from any task.
  const VolumeRecord& volume() const { return catalog_.volume; }
  RecordFile& record_file() const { return *record_file_; }
  const BackingFile& backing() const { return backing_; }
  SpaceReserve& reserve() const { return *reserve_; }
  const std::shared_ptr<DiskReserve>& disk_reserve() const { return disk_reserve_; }
  // Null unless a layer's data is still arriving.
  const std::shared_ptr<FillingLayer>& base() const { return base_; }
  std::string path_of(const std::string& name) const { return path_ + "/" + catalog_.stored_name(name); }

  JournalLocation journal_location() const { return {path_, volume().journal_id}; }
  LayerLocation locate(const std::string& name) const;
  ChainLocation locate_chain(const std::string& layer) const;
  Result<Layer> open_layer(const std::string& name, OpenMode mode = OpenMode::kRead) const;
  Result<std::unique_ptr<WritableLayer>> open_writable(const std::string& name) const;
  // The content at `layer`; for an empty name, the backing file alone.
  Result<std::shared_ptr<const ChainView>> view_at(const std::string& layer) const;
  // Whether another directory has a hard link to the layer's data.
  Result<bool> is_shared(const std::string& name) const;
  // Brings the catalog's count of the layer's space up to date.
  Result<void> measure(const std::string& name);

  // Puts an image beneath a replica that has none. A later change records it.
  Result<void> take_backing(const BackingRecord& wanted, std::uint64_t volume_size,
                            const std::stop_token& stop);
  // Completes the last committed change, and removes the files of those that were not committed.
  Result<void> recover();
  // The maps of a rebuilding replica have been cut back to their whole records, so any other is damage.
  void note_torn_tails_cut() { are_torn_tails_cut_ = true; }
  // Gives the layers of Longhorn's directory their block maps. Nothing to do for one of ours.
  Result<void> adopt();

  // Opens the base that the record names, if that is another one now, and removes what belonged to any other.
  Result<void> follow_base();
  // These two draw on the space reserve if they must.
  Result<void> update(VolumeRecord volume);
  Result<void> apply(const TreeChange& change);
  // For when a full disk keeps a clone's failure out of the record: the next update carries it.
  void remember_clone_error(const std::string& message) {
    catalog_.volume.clone.state = CloneState::kError;
    catalog_.volume.clone.error = message;
  }

  // Only for a layer that is not in the catalog.
  Result<void> remove_layer_files(const std::string& name);
  // Fails once a commit has failed midway, so that nobody knows which version a crash would leave.
  Result<void> check_certain() const { return record_file_->check_certain(); }

 private:
  ReplicaDirectory(FileSystem& fs, std::string path, DirectoryOptions options);

  Result<void> publish(VolumeRecord volume, MembershipKeys keys = MembershipKeys::kKeep);
  Result<void> finish_commit();

  std::unique_ptr<DirectoryWatch> fs_;
  std::string path_;
  DirectoryOptions options_;
  std::unique_ptr<FileLock> lock_;
  std::unique_ptr<SpaceReserve> reserve_;
  std::shared_ptr<DiskReserve> disk_reserve_;
  std::unique_ptr<RecordFile> record_file_;
  Catalog catalog_;
  BackingFile backing_;
  std::shared_ptr<FillingLayer> base_;
  std::string base_arrived_;
  bool are_torn_tails_cut_ = false;
};

}  // namespace drover
