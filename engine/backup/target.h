#pragma once

#include <string>
#include <string_view>

#include "sparse/base/result.h"

namespace drover {

// Where backups are kept, and how to get there. It holds no secret, so it may be stored, sent and shown.
struct BackupTarget {
  std::string bucket;  // Empty for a folder.
  std::string region;
  // In the bucket, without a slash at either end; or the folder's absolute path.
  std::string path;

  // The rest is for S3. What is empty comes from the environment.
  std::string endpoint;
  std::string addressing;  // path or host.
  std::string ca_file;
  std::string secret_file;

  bool is_folder() const { return bucket.empty(); }
  // s3://BUCKET@REGION/PATH or file:///DIR.
  std::string url() const;
  // The same with the rest as its query. parse_backup_target() takes it back.
  std::string text() const;
};

Result<BackupTarget> parse_backup_target(std::string_view text);
// Checks those of a target's fields that are not part of its URL, and puts the endpoint into its usual form.
Result<void> check_options(BackupTarget& target);
// As SCHEME://HOST[:PORT]. An error never repeats a password.
Result<std::string> parse_endpoint(std::string_view text);

// Leaves only what never has a meaning in a URL, and those in `also_kept`.
std::string percent_encode(std::string_view text, std::string_view also_kept = "");

}  // namespace drover
