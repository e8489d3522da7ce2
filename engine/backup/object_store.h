#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <stop_token>
#include <string>

#include "engine/backup/target.h"
#include "sparse/base/bytes.h"
#include "sparse/base/result.h"
#include "sparse/base/time.h"

namespace drover {

// An archived object is listed, but cannot be read. With some storage classes a listing does not tell.
enum class StorageTier : std::uint8_t { kOnline, kArchived, kUnknown };

struct ObjectInfo {
  std::string key;
  std::uint64_t size = 0;
  // By the store's own clock.
  std::chrono::sys_seconds modified;
  // Changes whenever the content may have.
  std::string version;
  StorageTier tier = StorageTier::kOnline;
};

using ObjectVisitor = std::function<void(const ObjectInfo&)>;
// Is asked about the keys of objects, and about folders, which end in a slash.
using KeyFilter = std::function<bool(std::string_view key)>;

// Objects by key, under a target's path. tests/backup/store_test.cpp is the contract. An error names the
// object; kNotFound means that very object, and kUnavailable that trying again may help. Safe from any
// thread.
class ObjectStore {
 public:
  virtual ~ObjectStore() = default;

  // For messages.
  virtual std::string url_of(const std::string& key) const = 0;
  // Whole or not at all, and durable on success.
  virtual Result<void> put(const std::string& key, Bytes content, const std::stop_token& stop) = 0;
  // The same, but fails with kExists if the key is taken. By default it looks first, which is not atomic.
  virtual Result<void> create(const std::string& key, Bytes content, const std::stop_token& stop);
  // One that is archived, or longer than `limit`, is kCorrupt.
  virtual Result<std::string> get(const std::string& key, std::uint64_t limit,
                                  const std::stop_token& stop) = 0;
  // Succeeds if it is gone already.
  virtual Result<void> remove(const std::string& key, const std::stop_token& stop) = 0;
  // Everything under a `folder` that ends in a slash, in any order.
  virtual Result<void> list(const std::string& folder, const ObjectVisitor& visit,
                            const std::stop_token& stop) = 0;
  // The same for what `accepts` lets through. Nothing else can make it fail, such as an unreadable folder.
  virtual Result<void> list_matching(const std::string& folder, const KeyFilter& accepts,
                                     const ObjectVisitor& visit, const std::stop_token& stop);
  // For an object whose tier is listed as unknown.
  virtual Result<bool> is_archived(const std::string& /*key*/, const std::stop_token& /*stop*/) {
    return false;
  }
};

// A folder store writes KEY.draft-ID first, and a crash may leave that. Gives KEY for it, and else `key`.
std::string_view without_draft_suffix(std::string_view key);

std::unique_ptr<ObjectStore> open_folder_store(const BackupTarget& target);
// A request that fails in a way that may pass is repeated for `timeout`.
Result<std::unique_ptr<ObjectStore>> open_s3_store(const BackupTarget& target, Duration timeout);

}  // namespace drover
