#pragma once

#include <map>
#include <memory>

#include "engine/backup/manifest.h"
#include "engine/backup/object_store.h"

namespace drover {

// How long one request is tried: where a person waits for the answer, and in a transfer.
inline constexpr Duration kBriefStorePatience = std::chrono::seconds{1};
inline constexpr Duration kStorePatience = std::chrono::seconds{20};

// Manifests and chunks in a target. docs/backup-format.md has the layout. Whatever it gives has been checked,
// and an error names the object. Copies share their connections. Safe from any thread.
class Repository {
 public:
  // Makes a target ready for backups if it is not, which shows that it can be reached.
  static Result<void> prepare(const BackupTarget& target, const std::stop_token& stop);
  // Refuses one that has not been prepared, as a folder that is not mounted here would be.
  static Result<Repository> open(std::string_view target, Duration patience, const std::stop_token& stop);
  explicit Repository(std::shared_ptr<ObjectStore> store) : store_{std::move(store)} {}

  ObjectStore& store() const { return *store_; }
  Result<void> check_prepared(const std::stop_token& stop) const;

  // The version of each manifest, of one volume or of all.
  Result<std::map<BackupName, std::string>> list_manifests(const std::string& volume,
                                                           const std::stop_token& stop) const;
  // With a `checksum`, another backup that has taken the name is not found.
  Result<Manifest> read_manifest(const BackupName& name, const std::stop_token& stop,
                                 const std::string& checksum = "") const;
  Result<void> write_manifest(Manifest& manifest, const std::stop_token& stop) const;
  Result<void> remove_manifest(const BackupName& name, const std::stop_token& stop) const;

  struct ChunkListing {
    std::vector<ChunkName> names;     // In order.
    std::vector<std::string> drafts;  // The keys of what a crash has left in a folder.
  };
  Result<ChunkListing> list_chunks(const std::string& volume, const std::stop_token& stop) const;
  // Fails with kNotFound, naming the first, if any of its chunks is not listed.
  Result<void> check_chunks_exist(const Manifest& manifest, const std::stop_token& stop) const;
  // Fills all of `into`, and gives the object's size.
  Result<std::uint64_t> read_chunk(const std::string& volume, const ChunkName& name, MutableBytes into,
                                   const std::stop_token& stop) const;
  // Gives the object's size.
  Result<std::uint64_t> write_chunk(const std::string& volume, const ChunkName& name, Bytes content,
                                    const std::stop_token& stop) const;

 private:
  std::shared_ptr<ObjectStore> store_;
};

std::string key_of_chunk(const std::string& volume, const ChunkName& name);
// For a name that goes into a key.
Result<void> check_key_part(std::string_view name);

}  // namespace drover
