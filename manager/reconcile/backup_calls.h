#pragma once

#include <set>
#include <string>
#include <variant>

#include "proto/replica.pb.h"

// The steps of a backup's plan.
namespace drover {

struct StoreBackup {
  std::string replica;  // HOST:PORT
  v1::BackupOrder order;
};
struct RemoveBackup {
  v1::BackupAddress backup;
  std::string manifest_id;
  // Empty to remove only its manifest.
  std::string sweeper;
  // The volume's backups whose manifests have been seen in the target.
  std::set<std::string> known;
};
// Its report counts chunks where it says bytes, and has a checksum once all of them have been read. After
// that it fails with kCorrupt for damage that is marked in the target, and with kRefused for damage that
// could not be.
struct VerifyBackup {
  v1::BackupAddress backup;
  std::uint64_t checked_before = 0;
};
using BackupCall = std::variant<StoreBackup, RemoveBackup, VerifyBackup>;

}  // namespace drover
