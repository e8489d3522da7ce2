#include "manager/messages/names.h"

#include <algorithm>

#include "manager/messages/urls.h"
#include "manager/messages/words.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::string_view kVolumeScheme = "vol://";
constexpr std::string_view kSnapshotScheme = "snap://";
constexpr std::string_view kBackupScheme = "bk://";

bool is_letter_or_digit(char each) {
  return (each >= '0' && each <= '9') || (each >= 'a' && each <= 'z') || (each >= 'A' && each <= 'Z');
}

}  // namespace

Result<void> check_record_name(std::string_view name, std::size_t limit) {
  if (name.empty()) return fail(ErrorCode::kInvalid, "a name is required");
  if (name.size() > limit)
    return fail(ErrorCode::kInvalid, "the name {} is past the limit of {} bytes", quote_redacted(name),
                limit);
  const auto is_allowed = [](char each) {
    return is_letter_or_digit(each) || each == '.' || each == '_' || each == '-';
  };
  if (is_letter_or_digit(name.front()) && std::ranges::all_of(name, is_allowed) &&
      name.find("..") == std::string_view::npos)
    return {};
  return fail(
      ErrorCode::kInvalid,
      R"({} is not a valid name: use letters, digits, "-", "_" and single dots, and start with a letter or digit)",
      quote_redacted(name));
}

std::string DataSource::text() const {
  if (!backup.empty()) return fmt::format("{}{}/{}", kBackupScheme, volume, backup);
  return snapshot.empty() ? fmt::format("{}{}", kVolumeScheme, volume)
                          : fmt::format("{}{}/{}", kSnapshotScheme, volume, snapshot);
}

Result<DataSource> parse_data_source(std::string_view text) {
  text = trim(text);
  const std::string lower = to_lower(text);
  if (lower.starts_with(kVolumeScheme)) {
    text.remove_prefix(kVolumeScheme.size());
    TRY(check_record_name(text));
    return DataSource{std::string{text}};
  }
  const bool is_backup = lower.starts_with(kBackupScheme);
  const std::string_view scheme = is_backup ? kBackupScheme : kSnapshotScheme;
  const std::size_t slash = text.find('/', scheme.size());
  if (!lower.starts_with(scheme) || slash == std::string_view::npos)
    return fail(ErrorCode::kInvalid, "{} is not vol://VOLUME, snap://VOLUME/SNAPSHOT or bk://VOLUME/BACKUP",
                quote_redacted(text));
  DataSource source{std::string{text.substr(scheme.size(), slash - scheme.size())}};
  const std::string& name = (is_backup ? source.backup : source.snapshot) = text.substr(slash + 1);
  TRY(check_record_name(source.volume));
  TRY(check_record_name(name, is_backup ? kMaxRecordNameBytes : kMaxDerivedNameBytes));
  return source;
}

Result<std::string> parse_clone_mode(std::string_view text) {
  std::string mode = to_lower(trim(text));
  if (mode == "linked-clone") return word::kLinked;
  if (mode == word::kFullCopy || mode == word::kLinked || mode == word::kLazy || mode == word::kShallow)
    return mode;
  return fail(ErrorCode::kInvalid, "{} is not a mode: there are full-copy, linked, lazy and shallow",
              quote(text));
}

std::string snapshot_before_recovery(const std::string& volume_id) {
  return fmt::format("before-recovery-{:.8}", volume_id);
}

}  // namespace drover
