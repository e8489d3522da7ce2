#pragma once

#include <functional>
#include <map>
#include <memory>
#include <stop_token>
#include <string>

#include "engine/replica/backing_file.h"
#include "engine/replica/catalog.h"

namespace drover {

// A locked replica directory, and the one way to change what it holds.
//
// Replacing volume.meta is the commit point of every change. Layers are listed there as leftovers before
// their files are made and after they are dropped, so a crash at any moment leaves the old replica or the
// new one, and recovery removes only what is listed. One thread uses it at a time.
class ReplicaDirectory {
 public:
  // Checks the records and opens the backing file, and writes nothing. Writers take the exclusive lock.
  static Result<ReplicaDirectory> open(FileSystem& fs, const std::string& path, LockMode lock,
                                       const std::string& backing_path, const std::stop_token& stop);

  FileSystem& fs() const { return *fs_; }
  const Catalog& catalog() const { return catalog_; }
  const VolumeRecord& volume() const { return catalog_.volume; }
  const BackingFile& backing() const { return backing_; }
  std::string path_of(const std::string& name) const { return path_ + "/" + name; }

  Result<Layer> open_layer(const std::string& name, OpenMode mode = OpenMode::kRead) const;
  // The content at `layer`; for an empty name, the backing file alone.
  Result<std::shared_ptr<const ChainView>> view_at(const std::string& layer) const;

  // Gives the layers of Longhorn's directory their block maps. Nothing to do for one of ours.
  Result<void> adopt();

  Result<void> update(VolumeRecord volume);
  // For when a full disk keeps a clone's failure out of the record: the next update carries it.
  void remember_clone_error(const std::string& message) {
    catalog_.volume.clone.state = CloneState::kError;
    catalog_.volume.clone.error = message;
  }

  struct Change {
    VolumeRecord volume;
    std::map<std::string, LayerRecord> added;
    std::vector<std::string> dropped;
    // Makes and syncs the data file and the map of each added layer.
    std::function<Result<void>()> make_layers;
  };
  Result<void> apply(const Change& change);

  Result<std::string> unused_head_name() const;
  // Only for a layer that is not in the catalog.
  Result<void> remove_layer_files(const std::string& name);

  // False once a commit has failed midway, so that nobody knows which version a crash would leave.
  bool is_certain() const { return certain_; }

 private:
  ReplicaDirectory(FileSystem& fs, std::string path, std::unique_ptr<FileLock> lock, Catalog catalog,
                   BackingFile backing);

  Result<std::map<std::string, LayerEntry>> make_added_layers(const Change& change);
  Result<void> remove_leftovers();
  Result<void> publish(VolumeRecord volume);

  FileSystem* fs_;
  std::string path_;
  std::unique_ptr<FileLock> lock_;
  Catalog catalog_;
  BackingFile backing_;
  bool certain_ = true;
};

}  // namespace drover
