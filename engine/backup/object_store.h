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

struct ObjectInfo {
  std::string key;
  std::uint64_t size = 0;
  // By the store's own clock.
  std::chrono::sys_seconds modified;
  // Changes whenever the content may have.
  std::string version;
};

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
  // One that is longer than `limit` is kCorrupt.
  virtual Result<std::string> get(const std::string& key, std::uint64_t limit,
                                  const std::stop_token& stop) = 0;
  // Succeeds if it is gone already.
  virtual Result<void> remove(const std::string& key, const std::stop_token& stop) = 0;
  // Everything under a `folder` that ends in a slash, in any order.
  virtual Result<void> list(const std::string& folder, const std::function<void(const ObjectInfo&)>& visit,
                            const std::stop_token& stop) = 0;
};

std::unique_ptr<ObjectStore> open_folder_store(const BackupTarget& target);
// A request that fails in a way that may pass is repeated for `patience`.
Result<std::unique_ptr<ObjectStore>> open_s3_store(const BackupTarget& target, Duration patience);

}  // namespace drover
