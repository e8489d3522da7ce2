#include "engine/format/qemu_img.h"

#include <nlohmann/json.hpp>

#include "engine/process/subprocess.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// With a slash in front, qemu-img takes a name for neither an option nor a protocol.
std::string plain(const std::string& path) { return path.starts_with('/') ? path : "./" + path; }

}  // namespace

Result<std::uint64_t> measure_image(const std::string& image, ImageFormat format) {
  const auto [status, output] = TRY(run_for_output(
      {"qemu-img", "measure", "--output=json", "-f", name_of(format), "-O", "raw", plain(image)}, {}));
  nlohmann::json sizes = nlohmann::json::parse(output, nullptr, false);
  if (status == 0 && sizes.is_object() && sizes["fully-allocated"].is_number_unsigned())
    return sizes["fully-allocated"].get<std::uint64_t>();
  return fail(ErrorCode::kUnsupported, "{} cannot be read as {}; it may be damaged, or have a parent: {}",
              image, name_of(format), on_one_line(output));
}

Result<void> convert_image(const std::string& image, ImageFormat format, const std::string& copy,
                           ImageFormat copy_format, const std::stop_token& stop) {
  return run_program(
      {"qemu-img", "convert", "-f", name_of(format), "-O", name_of(copy_format), plain(image), plain(copy)},
      stop);
}

Result<void> write_image_to_blank_export(const std::string& image, ImageFormat format, const std::string& uri,
                                         const std::stop_token& stop) {
  if (!uri.starts_with("nbd://") && !uri.starts_with("nbd+unix://"))
    return fail(ErrorCode::kInvalid, "{} is not an NBD URI", quote(uri));
  return run_program({"qemu-img", "convert", "-n", "--target-is-zero", "-W", "-f", name_of(format), "-O",
                      "raw", plain(image), uri},
                     stop);
}

}  // namespace drover
