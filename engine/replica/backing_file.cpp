#include "engine/replica/backing_file.h"

#include <filesystem>

#include "engine/layer/chain_source.h"
#include "sparse/base/text.h"
#include "sparse/transfer/content_digest.h"

namespace drover {
namespace {

Result<std::string> locate(FileSystem& fs, const std::string& path) {
  std::error_code error;
  const std::string absolute = std::filesystem::absolute(path, error);
  if (error) return fail_errno(error.value(), "find {}", path);
  if (!is_utf8(absolute)) return fail(ErrorCode::kInvalid, "the path {} is not UTF-8", quote(absolute));
  const auto entries = fs.list(absolute);
  return entries && entries->size() == 1 ? absolute + "/" + entries->front() : absolute;
}

Result<BackingFile> open_at(FileSystem& fs, const BackingRecord& recorded, const std::string& path,
                            std::uint64_t volume_size, const std::stop_token& stop) {
  const Layer image = TRY(open_unmapped_layer(fs, path, Reserved::kIsHole));
  std::string magic(4, '\0');
  TRY(image.file->read(0, mutable_bytes_of(magic)));
  if (magic == "QFI\xfb") {
    return fail(ErrorCode::kUnsupported, "{} is qcow2; convert it with `qemu-img convert -O raw`", path);
  }
  if (image.size > volume_size) {
    return fail(ErrorCode::kRefused, "{} has {} bytes, which is larger than the volume's {}", path,
                image.size, volume_size);
  }
  BackingFile backing{{path, recorded.digest, TRY(image.file->info()).version},
                      std::make_shared<ChainView>(ChainView::of_backing(image))};
  if (!recorded.file_version.empty() && recorded.file_version == backing.record.file_version) return backing;

  backing.record.digest = TRY(digest_content(*make_chain_source(backing.view, Backing::kTakeIn, ""), stop));
  if (!recorded.digest.empty() && recorded.digest != backing.record.digest) {
    return fail(ErrorCode::kRefused, "{} is a different image from the one that this volume was made on",
                path);
  }
  return backing;
}

}  // namespace

Result<BackingFile> open_backing_file(FileSystem& fs, const BackingRecord& recorded,
                                      const std::string& given_path, std::uint64_t volume_size,
                                      const std::stop_token& stop) {
  const std::string& path = given_path.empty() ? recorded.path : given_path;
  if (path.empty()) return BackingFile{.view = std::make_shared<ChainView>()};
  return open_at(fs, recorded, TRY(locate(fs, path)), volume_size, stop).while_doing("use the backing file");
}

}  // namespace drover
