#include "engine/replica/backing_file.h"

#include <filesystem>

#include "engine/format/qemu_img.h"
#include "engine/layer/chain_source.h"
#include "engine/layer/layer_scan.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/transfer/content_digest.h"
#include "sparse/transfer/file_source.h"

namespace drover {
namespace {

Result<std::string> version_of(FileSystem& fs, const std::string& path) {
  return TRY(TRY(fs.open(path, OpenMode::kRead))->info()).version;
}

class BackingOpener {
 public:
  BackingOpener(FileSystem& fs, BackingFile& backing, BackingSums sums, std::stop_token stop)
      : fs_{fs}, backing_{backing}, sums_{std::move(sums)}, stop_{std::move(stop)} {}

  Result<void> open_raw() {
    const std::string version = TRY(version_of(fs_, backing_.record.path));
    const bool is_known = std::exchange(backing_.record.file_version, version) == version && !version.empty();
    return is_known ? open_known(backing_.record.path) : open_checked(backing_.record.path);
  }

  Result<void> open_raw_copy(ImageFormat format, const RawCopyPaths& copy) {
    const std::string version = TRY(version_of(fs_, backing_.record.path));
    if (const auto kept = version_of(fs_, copy.kept);
        kept && !version.empty() && backing_.record.file_version == version + "+" + *kept) {
      return open_known(copy.kept);
    }
    const std::string draft = copy.temporary.empty() ? copy.kept + ".tmp" : copy.temporary;
    auto made = [&]() -> Result<void> {
      TRY(convert_image(backing_.record.path, format, draft, ImageFormat::kRaw, stop_));
      TRY(open_checked(draft));
      if (!copy.temporary.empty()) return {};
      TRY(TRY(fs_.open(draft, OpenMode::kRead))->sync());
      TRY(fs_.rename(draft, copy.kept));
      backing_.raw_path = copy.kept;
      backing_.record.file_version = version + "+" + TRY(version_of(fs_, copy.kept));
      return {};
    }();
    log_if_failed(fs_.remove(draft));
    return made;
  }

 private:
  bool takes_sums() const { return !sums_.path.empty() && sums_.mode != OpenMode::kRead; }

  void read_through(const std::string& raw_path, Layer image) {
    backing_.raw_path = raw_path;
    backing_.view = std::make_shared<ChainView>(ChainView::of_backing(image));
    backing_.layer = std::make_shared<const Layer>(std::move(image));
  }

  // The file has not changed since its digest was checked.
  Result<void> open_known(const std::string& raw_path) {
    Layer image = TRY(open_unmapped_layer(fs_, raw_path, Reserved::kIsHole));
    if (!sums_.path.empty())
      image.sums = TRY(BlockSums::open(fs_, sums_.path, sums_.mode, BlockSums::Missing::kIsAccepted));
    if (!image.sums && takes_sums()) return open_checked(raw_path);
    read_through(raw_path, std::move(image));
    return {};
  }

  // Reading it for the digest takes the sums, and they count only once the digest has vouched for them.
  Result<void> open_checked(const std::string& raw_path) {
    Layer image = TRY(open_unmapped_layer(fs_, raw_path, Reserved::kIsHole));
    const std::string draft = sums_.path + ".tmp";
    if (takes_sums() && BlockSums::create(fs_, draft, false))
      image.sums = TRY(BlockSums::open(fs_, draft, OpenMode::kWrite));
    read_through(raw_path, image);
    Result<void> checked = check_digest();
    // A full disk leaves the image unchecked, and does not keep the replica from opening.
    if (checked && image.sums)
      log_if_failed(keep_sums(image, draft).while_doing("store the backing file's checksums"));
    if (takes_sums()) log_if_failed(fs_.remove(draft));
    return checked;
  }

  Result<void> check_digest() {
    const std::string digest =
        TRY(digest_content(*make_chain_source(backing_.view, Backing::kTakeIn, ""), stop_));
    const std::string wanted = std::exchange(backing_.record.digest, digest);
    if (wanted.empty() || wanted == digest) return {};
    return fail(ErrorCode::kRefused, "{} is a different image from the one that this volume was made on",
                backing_.record.path);
  }

  Result<void> keep_sums(const Layer& image, const std::string& draft) {
    TRY(fs_.remove(sums_.path));
    TRY(complete_sums(image, stop_));
    TRY(image.sums->sync());
    TRY(fs_.rename(draft, sums_.path));
    return fs_.sync_directory(parent_directory(sums_.path));
  }

  FileSystem& fs_;
  BackingFile& backing_;
  const BackingSums sums_;
  const std::stop_token stop_;
};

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
                                      const RawCopyPaths& copy, const BackingSums& sums,
                                      const std::stop_token& stop) {
  BackingFile backing{wanted};
  if (wanted.path.empty()) return backing;
  // The first release took files that were cut short, and a replica that lies on one must still open.
  const Truncation truncation = wanted.digest.empty() ? Truncation::kRefuse : Truncation::kAccept;
  const std::string& path = backing.record.path = TRY(locate(fs, wanted.path, volume_size, truncation));
  backing.lock = TRY(fs.lock(path, LockMode::kShared));
  const ImageFormat format = TRY(inspect(fs, path, truncation)).format;
  BackingOpener opener{fs, backing, sums, stop};
  TRY((format == ImageFormat::kRaw ? opener.open_raw() : opener.open_raw_copy(format, copy))
          .while_doing("use the backing file"));
  return backing;
}

}  // namespace drover
