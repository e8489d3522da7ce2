#pragma once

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
};
using BackupCall = std::variant<StoreBackup, RemoveBackup>;

}  // namespace drover
