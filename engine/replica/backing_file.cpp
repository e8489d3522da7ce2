#include "engine/replica/backing_file.h"

#include <filesystem>

#include "engine/format/qemu_img.h"
#include "engine/layer/chain_source.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/transfer/content_digest.h"
#include "sparse/transfer/file_source.h"

namespace drover {
namespace {

Result<std::string> version_of(FileSystem& fs, const std::string& path) {
  return TRY(TRY(fs.open(path, OpenMode::kRead))->info()).version;
}

Result<void> read_through(FileSystem& fs, const std::string& raw_path, BackingFile& backing) {
  const Layer image = TRY(open_unmapped_layer(fs, raw_path, Reserved::kIsHole));
  backing.view = std::make_shared<ChainView>(ChainView::of_backing(image));
  return {};
}

Result<void> check_digest(BackingFile& backing, const std::stop_token& stop) {
  const std::string digest =
      TRY(digest_content(*make_chain_source(backing.view, Backing::kTakeIn, ""), stop));
  const std::string wanted = std::exchange(backing.record.digest, digest);
  if (wanted.empty() || wanted == digest) return {};
  return fail(ErrorCode::kRefused, "{} is a different image from the one that this volume was made on",
              backing.record.path);
}

Result<void> open_raw(FileSystem& fs, BackingFile& backing, const std::stop_token& stop) {
  const std::string version = TRY(version_of(fs, backing.record.path));
  TRY(read_through(fs, backing.record.path, backing));
  if (std::exchange(backing.record.file_version, version) == version && !version.empty()) return {};
  return check_digest(backing, stop);
}

Result<void> open_raw_copy(FileSystem& fs, BackingFile& backing, ImageFormat format, const RawCopyPaths& copy,
                           const std::stop_token& stop) {
  const std::string version = TRY(version_of(fs, backing.record.path));
  if (const auto kept = version_of(fs, copy.kept);
      kept && !version.empty() && backing.record.file_version == version + "+" + *kept) {
    return read_through(fs, copy.kept, backing);
  }
  const std::string draft = copy.temporary.empty() ? copy.kept + ".tmp" : copy.temporary;
  auto made = [&]() -> Result<void> {
    TRY(convert_image(backing.record.path, format, draft, ImageFormat::kRaw, stop));
    TRY(read_through(fs, draft, backing));
    TRY(check_digest(backing, stop));
    if (!copy.temporary.empty()) return {};
    TRY(TRY(fs.open(draft, OpenMode::kRead))->sync());
    TRY(fs.rename(draft, copy.kept));
    backing.record.file_version = version + "+" + TRY(version_of(fs, copy.kept));
    return {};
  }();
  log_if_failed(fs.remove(draft));
  return made;
}

Result<ImageInfo> inspect(FileSystem& fs, const std::string& path, Truncation truncation) {
  TRY(open_file_source(fs, path));  // Refuses an unfinished copy.
  return inspect_image(*TRY(fs.open(path, OpenMode::kRead)), std::nullopt, truncation);
}

Result<std::string> locate(FileSystem& fs, const std::string& path, std::uint64_t volume_size,
                           Truncation truncation) {
  std::error_code error;
  std::string found = std::filesystem::absolute(path, error);
  if (error) return fail_errno(error.value(), "find {}", path);
  if (const auto entries = fs.list(found); entries && entries->size() == 1) found += "/" + entries->front();
  if (!is_utf8(found)) return fail(ErrorCode::kInvalid, "the path {} is not UTF-8", quote(found));
  const std::uint64_t size =
      TRY(inspect(fs, found, truncation).while_doing("use the backing file")).virtual_size;
  if (size <= volume_size) return found;
  return fail(ErrorCode::kRefused, "the backing file {} has {} bytes, which is larger than the volume's {}",
              found, size, volume_size);
}

}  // namespace

Result<std::string> locate_backing_file(FileSystem& fs, const std::string& path, std::uint64_t volume_size) {
  return locate(fs, path, volume_size, Truncation::kRefuse);
}

Result<BackingFile> open_backing_file(FileSystem& fs, const BackingRecord& wanted, std::uint64_t volume_size,
                                      const RawCopyPaths& copy, const std::stop_token& stop) {
  BackingFile backing{wanted};
  if (wanted.path.empty()) return backing;
  // The first release took files that were cut short, and a replica that lies on one must still open.
  const Truncation truncation = wanted.digest.empty() ? Truncation::kRefuse : Truncation::kAccept;
  const std::string& path = backing.record.path = TRY(locate(fs, wanted.path, volume_size, truncation));
  backing.lock = TRY(fs.lock(path, LockMode::kShared));
  const ImageFormat format = TRY(inspect(fs, path, truncation)).format;
  TRY((format == ImageFormat::kRaw ? open_raw(fs, backing, stop)
                                   : open_raw_copy(fs, backing, format, copy, stop))
          .while_doing("use the backing file"));
  return backing;
}

}  // namespace drover
