#pragma once

#include <map>
#include <memory>
#include <set>

#include "engine/backup/manifest.h"
#include "engine/backup/object_store.h"

namespace drover {

// How long one request is tried: where a person waits for the answer, and in a transfer.
inline constexpr Duration kBriefStoreTimeout = std::chrono::seconds{1};
inline constexpr Duration kStoreTimeout = std::chrono::seconds{20};

// Whether a chunk that cannot be read for this reason is itself at fault, and not the way to it.
bool is_chunk_damage(const Error& error);

// Manifests and chunks in a target. docs/backup-format.md has the layout. Whatever it gives has been checked,
// and an error names the object. Copies share their connections. Safe from any thread.
class Repository {
 public:
  // Makes a target ready for backups if it is not, which shows that it can be reached.
  static Result<void> prepare(const BackupTarget& target, const std::stop_token& stop);
  // Refuses one that has not been prepared, as a folder that is not mounted here would be.
  static Result<Repository> open(std::string_view target, Duration timeout, const std::stop_token& stop);
  explicit Repository(std::shared_ptr<ObjectStore> store) : store_{std::move(store)} {}

  ObjectStore& store() const { return *store_; }
  Result<void> check_prepared(const std::stop_token& stop) const;

  // The version of each manifest, of one volume or of all.
  Result<std::map<BackupName, std::string>> list_manifests(const std::string& volume,
                                                           const std::stop_token& stop) const;
  // With a `checksum`, another backup that has taken the name is not found. Fails with kExists for a file
  // that shows no sign of having been this backup's manifest.
  Result<Manifest> read_manifest(const BackupName& name, const std::stop_token& stop,
                                 const std::string& checksum = "") const;
  // The same, but it may be a copy of another backup's.
  Result<Manifest> read_any_manifest(const BackupName& name, const std::stop_token& stop) const;
  Result<void> write_manifest(Manifest& manifest, const std::stop_token& stop) const;
  // Fails with kExists if the name is taken.
  Result<void> create_manifest(Manifest& manifest, const std::stop_token& stop) const;
  Result<void> remove_manifest(const BackupName& name, const std::stop_token& stop) const;

  struct ChunkListing {
    std::vector<ChunkName> names;     // In order.
    std::vector<std::string> drafts;  // The keys of what a crash has left in a folder.
  };
  Result<ChunkListing> list_chunks(const std::string& volume, const std::stop_token& stop) const;
  Result<void> for_each_chunk(const std::string& volume,
                              const std::function<void(const ChunkName&, const ObjectInfo&)>& visit,
                              const std::stop_token& stop) const;
  // Fails with kNotFound, naming the first, if any of its chunks is missing, archived or known to be damaged.
  // It reads only those that are in doubt.
  Result<void> check_chunks_exist(const Manifest& manifest, const std::stop_token& stop) const;
  // Fills all of `into`, and gives the object's size. It marks a damaged chunk if the target can be written.
  Result<std::uint64_t> read_chunk(const std::string& volume, const ChunkName& name, MutableBytes into,
                                   const std::stop_token& stop) const;
  // `packed` is from pack_chunk().
  Result<void> write_chunk(const std::string& volume, const ChunkName& name, Bytes packed,
                           const std::stop_token& stop) const;

  // A mark tells every cluster not to build on a chunk. One that has gone stale only costs an upload.
  Result<void> mark_damaged(const std::string& volume, const ChunkName& name, const Error& why,
                            const std::stop_token& stop) const;
  Result<void> unmark_damaged(const std::string& volume, const ChunkName& name,
                              const std::stop_token& stop) const;
  Result<std::set<ChunkName>> list_damaged(const std::string& volume, const std::stop_token& stop) const;

 private:
  Result<std::uint64_t> fetch_chunk(const std::string& volume, const ChunkName& name, MutableBytes into,
                                    const std::stop_token& stop) const;

  std::shared_ptr<ObjectStore> store_;
};

// A chunk as it is stored. It stays valid until this thread's next call.
Bytes pack_chunk(Bytes content);
std::string key_of_chunk(const std::string& volume, const ChunkName& name);
std::string key_of_damage_mark(const std::string& volume, const ChunkName& name);
// For a name that goes into a key.
Result<void> check_key_part(std::string_view name);

}  // namespace drover
