#pragma once

#include <string>

#include "sparse/disk/file_system.h"

namespace drover {

// A folder in one replica's directory, into which another replica puts hard links to its layers. Its name is
// random, and only the replica that is asked for the links is told it. Destroying it removes it.
class LinkFolder {
 public:
  static Result<std::unique_ptr<LinkFolder>> make(FileSystem& fs, const std::string& directory);
  LinkFolder(FileSystem& fs, std::string path) : fs_{fs}, path_{std::move(path)} {}
  LinkFolder(const LinkFolder&) = delete;
  LinkFolder& operator=(const LinkFolder&) = delete;
  ~LinkFolder();

  // Absolute.
  const std::string& path() const { return path_; }
  std::string layer_path(std::size_t index) const;
  // As LayerPlan::files_of takes it.
  std::string layer_name(std::size_t index) const;

 private:
  FileSystem& fs_;
  const std::string path_;
};

// Links `files`, which are the data, map and sums of a layer, into another replica's folder.
Result<void> link_into_folder(FileSystem& fs, const std::vector<std::string>& files,
                              const std::string& folder, std::size_t index);
Result<void> remove_link_folder(FileSystem& fs, const std::string& path);

}  // namespace drover
