#include "manager/node/image_file.h"

#include "engine/format/qemu_img.h"
#include "sparse/base/hash.h"
#include "sparse/base/size.h"
#include "sparse/transfer/content_digest.h"
#include "sparse/transfer/file_source.h"

namespace drover {
namespace {

Result<ImageInfo> inspect(const std::string& path) {
  return inspect_image(*TRY(real_file_system().open(path, OpenMode::kRead)), std::nullopt);
}

}  // namespace

Result<std::string> sha256_of_file(const std::string& path, const std::stop_token& stop) {
  const auto file = TRY(real_file_system().open(path, OpenMode::kRead));
  const std::uint64_t size = TRY(file->info()).size;
  std::vector<std::byte> buffer(kMiB);
  Sha256 hash;
  for (std::uint64_t offset = 0; offset < size; offset += buffer.size()) {
    if (stop.stop_requested()) return cancelled();
    const MutableBytes piece = std::span{buffer}.first(std::min(buffer.size(), size - offset));
    TRY(file->read(offset, piece));
    hash.add(piece);
  }
  return hash.finish_hex();
}

Result<v1::ImageFacts> take_in_image(const std::string& arrived, const std::string& raw,
                                     const v1::ImageFacts& expected, const std::stop_token& stop) {
  FileSystem& fs = real_file_system();
  v1::ImageFacts facts;
  if (expected.digest().empty()) facts.set_checksum(TRY(sha256_of_file(arrived, stop)));
  if (!expected.checksum().empty() && expected.checksum() != facts.checksum()) {
    return fail(ErrorCode::kCorrupt, "the file's SHA-256 checksum is {}, not {}", facts.checksum(),
                expected.checksum());
  }
  const ImageInfo image = TRY(inspect(arrived));
  if (image.virtual_size == 0) return fail(ErrorCode::kRefused, "the image is empty");
  if (image.virtual_size > kMaxContentBytes)
    return fail(ErrorCode::kRefused, "the image is past the limit of {}", format_size(kMaxContentBytes));
  TRY(image.format == ImageFormat::kRaw ? fs.rename(arrived, raw)
                                        : convert_image(arrived, image.format, raw, ImageFormat::kRaw, stop));
  // A replica would read it as one, and see other bytes than were given.
  if (TRY(inspect(raw)).format != ImageFormat::kRaw)
    return fail(ErrorCode::kRefused, "the image's content is itself an image that is not raw");
  facts.set_size(image.virtual_size);
  facts.set_digest(TRY(digest_content(*TRY(open_file_source(fs, raw)), stop)));
  if (!expected.digest().empty() && expected.digest() != facts.digest())
    return fail(ErrorCode::kCorrupt, "the copy that was sent is damaged: its digest is not the image's");
  TRY(TRY(fs.open(raw, OpenMode::kRead))->sync());
  return facts;
}

}  // namespace drover
