#include "engine/image/import.h"

#include "engine/format/qemu_img.h"
#include "engine/replica/create_replica.h"
#include "sparse/base/size.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/file_source.h"
#include "sparse/transfer/local_copy.h"

namespace drover {

Result<std::uint64_t> import_image(const ImportRequest& request, const std::stop_token& stop,
                                   const ProgressHandler& on_progress) {
  FileSystem& fs = real_file_system();
  const auto source = TRY(open_file_source(fs, request.image));
  const ImageInfo image = TRY(inspect_image(*TRY(fs.open(request.image, OpenMode::kRead)), request.format));
  if (image.virtual_size == 0) return fail(ErrorCode::kRefused, "{} is empty", request.image);
  if (image.virtual_size > kMaxContentBytes) {
    return fail(ErrorCode::kRefused, "{} is past the limit of {}", request.image,
                format_size(kMaxContentBytes));
  }
  const auto fill = [&](const std::string& head) -> Result<void> {
    if (image.format == ImageFormat::kRaw)
      return copy_content(*source, *TRY(open_file_sink(fs, head)), stop, on_progress);
    TRY(convert_image(request.image, image.format, head, ImageFormat::kRaw, stop));
    return source->check_unchanged();
  };
  const std::uint64_t size = round_up(image.virtual_size, kSectorBytes);
  TRY(create_replica(fs, request.directory, {.size = size, .fill = fill}));
  return size;
}

}  // namespace drover
