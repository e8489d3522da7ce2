#pragma once

#include <string>

#include "engine/backup/target.h"

namespace drover {

// All that a request to a bucket needs. It holds secrets, and never leaves the process that has read it.
struct S3Access {
  std::string bucket_url;  // Without a slash at its end.
  std::string region;
  std::string ca_file;
  std::string key_id;
  std::string secret;
  std::string session_token;

  bool operator==(const S3Access&) const = default;
};

// From the target, then its secret file, then this process's environment. docs/backups.md has the keys.
Result<S3Access> find_s3_access(const BackupTarget& target);

}  // namespace drover
