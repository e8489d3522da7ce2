#include "manager/app/saved_records.h"

#include <fcntl.h>
#include <nlohmann/json.hpp>

#include <filesystem>

#include "sparse/base/fd.h"
#include "sparse/base/hash.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/range.h"
#include "sparse/base/text.h"
#include "sparse/base/time.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

using Json = nlohmann::json;

constexpr const char* kKind = "drover-records";
constexpr std::uint64_t kMaxFileBytes = kGiB;

// Of the content, so that it holds however an editor or a transfer has laid the text out.
std::string checksum_of(const RecordCopy& records) {
  Sha256 sum;
  for (const auto& [key, value] : records) sum.add(bytes_of(fmt::format("{}\n{}\n", key, value)));
  return sum.finish_hex();
}

Result<Json> read_document(const std::string& path) {
  const Result<std::string> text =
      decode_text_file(TRY(read_whole_file(real_file_system(), path, kMaxFileBytes)));
  Json document = text ? Json::parse(*text, nullptr, false) : Json{};
  if (document.is_object() && document["kind"] == kKind) return document;
  return fail(ErrorCode::kCorrupt, "{} is cut short, or is not a file of `drover store save`", path);
}

Result<void> check_may_replace(const std::string& path) {
  std::error_code error;
  if (!std::filesystem::exists(path, error)) return {};
  if (std::filesystem::is_regular_file(path, error) &&
      (std::filesystem::is_empty(path, error) || read_document(path)))
    return {};
  return fail(ErrorCode::kExists, "{} exists, and is not a file of `drover store save`; it is left as it is",
              path);
}

Result<void> write_private_file(const std::string& path, const std::string& text) {
  TRY(open_descriptor(path, O_WRONLY | O_CREAT | O_EXCL));
  const auto file = TRY(real_file_system().open(path, OpenMode::kWrite));
  TRY(file->write(0, bytes_of(text)));
  return file->sync();
}

}  // namespace

Result<void> write_saved_records(const std::string& path, const RecordCopy& records) {
  TRY(check_may_replace(path));
  const nlohmann::ordered_json document{
      {"kind", kKind}, {"saved", utc_timestamp()}, {"sha256", checksum_of(records)}, {"records", records}};
  FileSystem& fs = real_file_system();
  const std::string draft = random_name(path);
  Result<void> written = write_private_file(draft, document.dump(1) + "\n");
  if (written) written = fs.rename(draft, path);
  if (written) return fs.sync_directory(parent_directory(path));
  log_if_failed(fs.remove(draft));
  return written;
}

Result<RecordCopy> read_saved_records(const std::string& path) {
  Json document = TRY(read_document(path));
  RecordCopy records;
  for (const auto& [key, value] : document["records"].items()) {
    if (value.is_string()) records[key] = value.get<std::string>();
  }
  if (document["sha256"] == checksum_of(records)) return records;
  return fail(ErrorCode::kCorrupt, "{} is damaged: its records do not match their checksum", path);
}

}  // namespace drover
