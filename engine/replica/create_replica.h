#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "engine/replica/records.h"

namespace drover {

struct NewReplica {
  std::uint64_t size = 0;
  BackingRecord backing;
  // If set, puts the volume's first content in a new sparse raw file at the given path.
  std::function<Result<void>(const std::string& path)> fill;
};

// `directory` must be absent or empty, or hold only what an interrupted call left. Until the last step it is
// not a replica, and a failure removes what was made.
Result<void> create_replica(FileSystem& fs, const std::string& directory, const NewReplica& replica);

Result<bool> holds_replica(FileSystem& fs, const std::string& directory);
Error explain_missing_replica(FileSystem& fs, const std::string& directory);

}  // namespace drover
