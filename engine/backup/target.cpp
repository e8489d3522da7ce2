#include "engine/backup/target.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <filesystem>

#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::string_view kS3Scheme = "s3://";
constexpr std::string_view kFileScheme = "file://";
// An S3 key has at most 1024 bytes, and ours add up to 300.
constexpr std::size_t kMaxPathBytes = 700;
constexpr std::size_t kMaxTextBytes = 16384;

struct Option {
  std::string_view name;
  std::string BackupTarget::* field;
};
constexpr std::array<Option, 4> kOptions{{{"endpoint", &BackupTarget::endpoint},
                                          {"addressing", &BackupTarget::addressing},
                                          {"ca-file", &BackupTarget::ca_file},
                                          {"secret-file", &BackupTarget::secret_file}}};

bool is_letter_or_digit(char each) {
  return (each >= '0' && each <= '9') || (each >= 'a' && each <= 'z') || (each >= 'A' && each <= 'Z');
}

bool is_made_of(std::string_view text, std::string_view punctuation) {
  return std::ranges::all_of(text, [punctuation](char each) {
    return is_letter_or_digit(each) || punctuation.find(each) != std::string_view::npos;
  });
}

// Takes what comes before the first `separator` off `text`, with the separator.
std::string_view take_until(std::string_view& text, char separator) {
  const std::string_view front = text.substr(0, text.find(separator));
  text.remove_prefix(std::min(text.size(), front.size() + 1));
  return front;
}

// People type a path as it is, so a percent sign that starts no escape stands for itself.
std::string percent_decode(std::string_view text) {
  std::string decoded;
  for (std::size_t at = 0; at < text.size(); ++at) {
    unsigned value = 0;
    const char* digits = text.data() + at + 1;
    const bool is_escape = text[at] == '%' && at + 2 < text.size() &&
                           std::from_chars(digits, digits + 2, value, 16).ptr == digits + 2;
    decoded += is_escape ? static_cast<char>(value) : text[at];
    if (is_escape) at += 2;
  }
  return decoded;
}

Result<std::string> plain_path(std::string_view text) {
  const std::string decoded = percent_decode(text);
  if (decoded.size() > kMaxPathBytes)
    return fail(ErrorCode::kInvalid, "the path is past the limit of {} bytes", kMaxPathBytes);
  std::string path;
  for (std::string_view rest = decoded; !rest.empty();) {
    const std::string_view part = take_until(rest, '/');
    if (part == ".." || printable(part) != part)
      return fail(ErrorCode::kInvalid, R"(the path {} has ".." or a control character)", quote(decoded));
    if (!part.empty() && part != ".") path += (path.empty() ? "" : "/") + std::string{part};
  }
  return path;
}

Result<BackupTarget> parse_s3(std::string_view rest) {
  std::string_view location = take_until(rest, '?');
  if (location.substr(0, location.rfind('@')).find(':') != std::string_view::npos) {
    return fail(
        ErrorCode::kInvalid,
        "an s3 URL takes no credentials and no port; use the AWS_* variables, a secret file or an endpoint");
  }
  std::string_view authority = take_until(location, '/');
  BackupTarget target{.bucket = std::string{take_until(authority, '@')}};
  target.region = authority;
  if (target.bucket.empty() || !is_letter_or_digit(target.bucket.front()) ||
      !is_made_of(target.bucket, ".-_"))
    return fail(ErrorCode::kInvalid, "{} is not a bucket's name", quote(target.bucket));
  if (!is_made_of(target.region, "-_"))
    return fail(ErrorCode::kInvalid, "{} is not a region's name", quote(target.region));
  target.path = TRY(plain_path(location));
  while (!rest.empty()) {
    std::string_view value = take_until(rest, '&');
    const std::string_view name = take_until(value, '=');
    const auto* option = std::ranges::find(kOptions, name, &Option::name);
    if (option == kOptions.end())
      return fail(ErrorCode::kInvalid, "the URL has an unknown option, {}", quote(name));
    target.*option->field = percent_decode(value);
  }
  TRY(check_options(target));
  return target;
}

}  // namespace

std::string percent_encode(std::string_view text, std::string_view also_kept) {
  std::string encoded;
  for (const char each : text) {
    const bool is_kept = is_made_of({&each, 1}, "-._~") || also_kept.find(each) != std::string_view::npos;
    encoded += is_kept ? std::string{each} : fmt::format("%{:02X}", static_cast<unsigned char>(each));
  }
  return encoded;
}

std::string BackupTarget::url() const {
  if (is_folder()) return fmt::format("{}{}", kFileScheme, percent_encode(path, "/"));
  return fmt::format("{}{}{}{}/{}", kS3Scheme, bucket, region.empty() ? "" : "@", region,
                     percent_encode(path, "/"));
}

std::string BackupTarget::text() const {
  std::string query;
  for (const auto& [name, field] : kOptions) {
    if (!(this->*field).empty())
      query += fmt::format("{}{}={}", query.empty() ? '?' : '&', name, percent_encode(this->*field, "/:"));
  }
  return url() + query;
}

Result<std::string> parse_endpoint(std::string_view text) {
  if (text.find('@') != std::string_view::npos)
    return fail(ErrorCode::kInvalid, "an endpoint takes no credentials");
  std::string endpoint = to_lower(trim(text));
  if (endpoint.find("://") == std::string::npos) endpoint.insert(0, "https://");
  while (endpoint.ends_with('/')) endpoint.pop_back();
  const bool is_http = endpoint.starts_with("http://") || endpoint.starts_with("https://");
  if (is_http && is_made_of(endpoint.substr(endpoint.find("://") + 3), ".-_:[]")) return endpoint;
  return fail(ErrorCode::kInvalid, "the endpoint {} is not like https://HOST or http://HOST:PORT",
              quote(text));
}

Result<void> check_options(BackupTarget& target) {
  for (const auto& [name, field] : kOptions) {
    if (target.is_folder() && !(target.*field).empty())
      return fail(ErrorCode::kInvalid, "a folder has no {}; that is for S3", name);
    if (name.ends_with("-file") && !(target.*field).empty() &&
        (!(target.*field).starts_with('/') || printable(target.*field) != target.*field))
      return fail(ErrorCode::kInvalid, "the {} must be given by its absolute path", name);
  }
  if (!target.endpoint.empty()) target.endpoint = TRY(parse_endpoint(target.endpoint));
  target.addressing = to_lower(target.addressing);
  if (target.addressing.empty() || target.addressing == "path" || target.addressing == "host") return {};
  return fail(ErrorCode::kInvalid, "the addressing {} is not path or host", quote(target.addressing));
}

Result<BackupTarget> parse_backup_target(std::string_view text) {
  text = trim(text);
  if (text.size() > kMaxTextBytes)
    return fail(ErrorCode::kInvalid, "it is past the limit of {} bytes", kMaxTextBytes);
  const std::string lower = to_lower(text);
  if (lower.starts_with(kS3Scheme)) return parse_s3(text.substr(kS3Scheme.size()));
  if (lower.starts_with("file:///"))
    return BackupTarget{.path = "/" + TRY(plain_path(text.substr(kFileScheme.size())))};
  // It is not repeated, as it may hold a password.
  return fail(ErrorCode::kInvalid, "a backup target is s3://BUCKET@REGION/PATH or file:///DIR{}",
              lower.starts_with("nfs:") ? "; mount the NFS export on every node, and name that folder" : "");
}

}  // namespace drover
