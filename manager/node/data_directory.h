#pragma once

#include <mutex>

#include "proto/node.pb.h"
#include "sparse/disk/file_system.h"

namespace drover {

// A node's folder, locked, and the identity by which the manager tells it from an empty mount point or an
// older copy. Safe from any thread.
class DataDirectory {
 public:
  // Makes it if it is absent. `path` is absolute.
  static Result<std::unique_ptr<DataDirectory>> claim(const std::string& path, const std::string& node);
  explicit DataDirectory(std::string path) : path_{std::move(path)} {}

  const std::string& path() const { return path_; }
  std::string replicas_path() const { return path_ + "/replicas"; }
  bool has_replicas_mounted() const { return places_.replicas.mount != places_.root.mount; }
  // Fails once the folder or its replicas/ has been moved, deleted, unmounted or mounted over.
  Result<void> check_in_place() const;

  const std::string& disk_id() const { return disk_id_; }
  std::uint64_t sequence();
  // For a folder that the manager has accepted: every copy made so far becomes an older one.
  Result<void> advance_sequence();
  // So that it cannot take the original's place when that is down.
  Result<void> mark_as_copy();

 private:
  struct Place {
    std::uint64_t mount = 0;
    std::uint64_t inode = 0;

    bool operator==(const Place&) const = default;
  };
  struct Places {
    Place root;
    Place replicas;

    bool operator==(const Places&) const = default;
  };

  static Result<Place> place_of(const std::string& path);
  Result<Places> find_places() const;
  Result<void> read_identity(const std::string& node);
  Result<void> store_identity(std::uint64_t sequence);

  const std::string path_;
  std::unique_ptr<FileLock> lock_;
  Places places_;
  std::string disk_id_;
  std::mutex mutex_;  // Guards identity_.
  v1::NodeIdentity identity_;
};

}  // namespace drover
