#include "engine/backup/s3_access.h"

#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <map>
#include <sstream>

#include "sparse/base/range.h"
#include "sparse/base/text.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

constexpr std::uint64_t kMaxSecretFileBytes = kMiB;

// By name, in lower case.
using Variables = std::map<std::string, std::string>;

std::string first_of(const Variables& variables, std::initializer_list<const char*> names) {
  for (const char* name : names) {
    if (const auto found = variables.find(name); found != variables.end() && !found->second.empty())
      return found->second;
  }
  return "";
}

void take_assignment(std::string_view line, Variables& variables) {
  const std::size_t equals = line.find('=');
  if (equals == std::string_view::npos) return;
  std::string_view value = trim(line.substr(equals + 1));
  const bool is_quoted = value.starts_with('"') || value.starts_with('\'');
  value =
      is_quoted ? value.substr(1, value.find(value.front(), 1) - 1) : trim(value.substr(0, value.find(" #")));
  variables[to_lower(trim(line.substr(0, equals)))] = value;
}

Variables environment() {
  Variables variables;
  for (char** entry = environ; *entry != nullptr; ++entry) take_assignment(*entry, variables);
  return variables;
}

Result<std::string> read_text(const std::string& path) {
  return decode_text_file(TRY(read_whole_file(real_file_system(), path, kMaxSecretFileBytes)))
      .while_doing(path);
}

// An environment file, or AWS's credentials file. Nothing of its content may go into an error.
Result<Variables> read_secret_file(const std::string& path, const std::string& profile) {
  std::string text = TRY(read_text(path));
  std::ranges::replace(text, '\r', '\n');
  std::istringstream lines{text};
  Variables variables;
  bool is_meant = true;
  for (std::string whole; std::getline(lines, whole);) {
    std::string_view line = trim(whole);
    if (line.starts_with('[')) is_meant = trim(line.substr(1, line.find(']') - 1)) == profile;
    if (line.starts_with("export ")) line.remove_prefix(line.find(' '));
    if (is_meant && !line.starts_with('#') && !line.starts_with(';')) take_assignment(line, variables);
  }
  return variables;
}

// As Kubernetes mounts a Secret: a file for each key.
Result<Variables> read_secret_folder(const std::string& path) {
  Variables variables;
  for (const std::string& name : TRY(real_file_system().list(path))) {
    const std::string key = to_lower(name);
    if (key.starts_with("aws_") || key == "virtual_hosted_style")
      variables[key] = trim(TRY(read_text(fmt::format("{}/{}", path, name))));
  }
  return variables;
}

// AWS's own tools look in the home folder by default. Empty if there is none.
std::string shared_credentials_file(const Variables& variables) {
  std::string named = first_of(variables, {"aws_shared_credentials_file"});
  const char* home = std::getenv("HOME");
  if (!named.empty() || home == nullptr) return named;
  const std::string usual = fmt::format("{}/.aws/credentials", home);
  std::error_code ignored;
  return std::filesystem::exists(usual, ignored) ? usual : "";
}

Result<Variables> gather_variables(const BackupTarget& target) {
  Variables variables = environment();
  std::string file = target.secret_file;
  if (file.empty() && first_of(variables, {"aws_access_key_id"}).empty())
    file = shared_credentials_file(variables);
  if (file.empty()) return variables;
  const std::string profile = first_of(variables, {"aws_profile"});
  std::error_code ignored;
  Variables own = TRY((std::filesystem::is_directory(file, ignored)
                           ? read_secret_folder(file)
                           : read_secret_file(file, profile.empty() ? "default" : profile))
                          .while_doing("read the secret file"));
  // A key from one place never goes with a secret or a token from another.
  for (const char* name : {"aws_access_key_id", "aws_secret_access_key", "aws_session_token"}) {
    variables.erase(name);
    if (name != std::string_view{"aws_session_token"} && first_of(own, {name}).empty())
      return fail(ErrorCode::kDenied, "the secret file {} has no {}", file, name);
  }
  own.merge(variables);
  return own;
}

Result<std::string> bucket_url_of(const BackupTarget& target, const Variables& variables,
                                  const std::string& region) {
  std::string endpoint = target.endpoint;
  if (endpoint.empty())
    endpoint = first_of(variables, {"aws_endpoint_url_s3", "aws_endpoint_url", "aws_endpoints"});
  // Amazon's certificate does not cover a bucket's name that has dots.
  const bool is_host_usual = to_lower(first_of(variables, {"virtual_hosted_style"})) == "true" ||
                             (endpoint.empty() && target.bucket.find('.') == std::string::npos);
  if (endpoint.empty())
    endpoint = fmt::format("s3.{}.amazonaws.com{}", region, region.starts_with("cn-") ? ".cn" : "");
  endpoint = TRY(parse_endpoint(endpoint));
  if (target.addressing.empty() ? is_host_usual : target.addressing == "host")
    return endpoint.insert(endpoint.find("://") + 3, target.bucket + ".");
  return endpoint + "/" + target.bucket;
}

}  // namespace

Result<S3Access> find_s3_access(const BackupTarget& target) {
  const Variables variables = TRY(gather_variables(target));
  S3Access access{.region = target.region.empty() ? first_of(variables, {"aws_region", "aws_default_region"})
                                                  : target.region,
                  .ca_file = target.ca_file.empty() ? first_of(variables, {"aws_ca_bundle"}) : target.ca_file,
                  .key_id = first_of(variables, {"aws_access_key_id"}),
                  .secret = first_of(variables, {"aws_secret_access_key"}),
                  .session_token = first_of(variables, {"aws_session_token"})};
  if (access.key_id.empty() || access.secret.empty()) {
    return fail(
        ErrorCode::kDenied,
        "there are no credentials for {}: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for the manager "
        "and the agents, or give the target a secret file",
        target.url());
  }
  // They go into headers.
  if (const std::string all = access.key_id + access.session_token + access.region; printable(all) != all)
    return fail(ErrorCode::kDenied, "the credentials for {} hold a control character", target.url());
  if (access.region.empty()) access.region = "us-east-1";
  access.bucket_url = TRY(bucket_url_of(target, variables, access.region));
  return access;
}

}  // namespace drover
