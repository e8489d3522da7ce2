#pragma once

#include <map>
#include <set>
#include <stop_token>

#include "manager/model/node_resource.h"
#include "manager/node/data_directory.h"

namespace drover {

// A node's replica directories, and what each says of itself. Safe from any thread.
class ReplicaStore {
 public:
  explicit ReplicaStore(const DataDirectory& directory) : directory_{directory} {}

  // Finishes the deletes that a crash has cut short.
  Result<void> empty_trash() const;
  std::string path_of(const std::string& name) const { return directory_.replicas_path() + "/" + name; }
  bool is_inside(const std::string& path) const {
    return parent_directory(path) == directory_.replicas_path();
  }
  Result<std::set<std::string>> names();
  // Fills in its directory and facts, if there is a replica of that name.
  void describe(const std::string& name, NodeResource& resource);

  // proto/node.proto says what becomes of `from`. `backing_file` is empty unless the replica lies on an
  // image.
  Result<void> adopt(const std::string& name, const std::string& from, const std::string& backing_file,
                     const std::stop_token& stop);

  // A delete has two halves, so that the caller need hold no lock through the slow one. The first gives the
  // argument of the second, or nothing if there is no such replica.
  Result<std::string> move_to_trash(const v1::ResourceName& replica);
  Result<void> remove_trashed(const std::string& name, const std::string& trashed);

 private:
  struct Cached {
    std::string version;  // Of its volume.meta.
    std::string head;
    v1::ReplicaFacts facts;
  };

  std::string trash_prefix() const;
  Result<Cached> read_facts(const std::string& name) const;

  const DataDirectory& directory_;
  std::mutex adoption_mutex_;  // A repeated call waits for the one that was given up to end.
  std::mutex mutex_;           // Guards the next two.
  std::map<std::string, Cached> cache_;
  std::set<std::string> being_removed_;
};

}  // namespace drover
