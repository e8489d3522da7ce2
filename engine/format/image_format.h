#pragma once

#include <cstdint>
#include <optional>

#include "sparse/disk/file.h"

namespace drover {

enum class ImageFormat : std::uint8_t { kRaw, kQcow2, kVmdk, kVhdx };
inline constexpr const char* kImageFormatChoices = "raw|qcow2|vmdk|vhdx";

// As qemu-img knows it.
std::string name_of(ImageFormat format);
Result<ImageFormat> parse_image_format(std::string_view name);
// By the ending of a file's name, and raw if that says nothing.
ImageFormat format_for_file_name(std::string_view name);

struct ImageInfo {
  ImageFormat format = ImageFormat::kRaw;
  std::uint64_t virtual_size = 0;
};

// kAccept is for a file that a volume already lies on, whose digest vouches for it.
enum class Truncation : std::uint8_t { kRefuse, kAccept };

// Tells the format from the first bytes, unless it is `stated`. Refuses formats that would be garbage as raw,
// and images that refer to other files: one from outside must not make us read a path of its choosing.
Result<ImageInfo> inspect_image(File& file, std::optional<ImageFormat> stated,
                                Truncation truncation = Truncation::kRefuse);

}  // namespace drover
