#include "engine/format/image_format.h"

#include <algorithm>
#include <array>

#include "engine/format/image_headers.h"
#include "engine/format/qemu_img.h"
#include "engine/format/truncation.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using namespace std::string_view_literals;

constexpr std::array kFormatNames{"raw"sv, "qcow2"sv, "vmdk"sv, "vhdx"sv};
constexpr std::size_t kProbeBytes = 128;

struct Signature {
  std::string_view format;
  std::size_t offset;
  std::string_view magic;
};
constexpr std::array<Signature, 12> kSignatures{{{"qcow2", 0, kQcow2Magic},
                                                 {"vmdk", 0, kVmdkMagic},
                                                 {"vmdk", 0, kVmdkDescriptorMagic},
                                                 {"vhdx", 0, kVhdxMagic},
                                                 {"a VMDK of ESX 3", 0, "COWD"},
                                                 {"VHD", 0, "conectix"},
                                                 {"VDI", 64, "\x7f\x10\xda\xbe"},
                                                 {"QED", 0, "QED\0"sv},
                                                 {"gzip", 0, "\x1f\x8b\x08"},
                                                 {"xz", 0, "\xfd\x37zXZ\0"sv},
                                                 {"zstd", 0, "\x28\xb5\x2f\xfd"},
                                                 {"zip", 0, "PK\x03\x04"}}};

Result<ImageFormat> probe(File& file) {
  std::string start(kProbeBytes, '\0');
  TRY(file.read(0, mutable_bytes_of(start)));
  for (const auto& [format, offset, magic] : kSignatures) {
    if (start.compare(offset, magic.size(), magic) != 0) continue;
    if (Result<ImageFormat> known = parse_image_format(format)) return known;
    return fail(ErrorCode::kUnsupported,
                "{} looks like {}; unpack it or convert it to qcow2, or import it with --format raw to take "
                "its bytes as they are",
                file.path(), format);
  }
  return ImageFormat::kRaw;
}

}  // namespace

std::string name_of(ImageFormat format) {
  return std::string{kFormatNames[static_cast<std::size_t>(format)]};
}

Result<ImageFormat> parse_image_format(std::string_view name) {
  const auto* found = std::ranges::find(kFormatNames, to_lower(trim(name)));
  if (found != kFormatNames.end()) return static_cast<ImageFormat>(found - kFormatNames.begin());
  return fail(ErrorCode::kInvalid, "{} is not raw, qcow2, vmdk or vhdx", quote(name));
}

ImageFormat format_for_file_name(std::string_view name) {
  const std::size_t dot = name.rfind('.');
  const Result<ImageFormat> format =
      parse_image_format(dot == std::string_view::npos ? "" : name.substr(dot + 1));
  return format ? *format : ImageFormat::kRaw;
}

Result<ImageInfo> inspect_image(File& file, std::optional<ImageFormat> stated, Truncation truncation) {
  const ImageFormat format = stated ? *stated : TRY(probe(file));
  if (truncation == Truncation::kRefuse) TRY(check_not_truncated(file, format));
  if (format == ImageFormat::kRaw) return ImageInfo{format, TRY(file.info()).size};
  if (format == ImageFormat::kQcow2) return ImageInfo{format, TRY(inspect_qcow2(file))};
  // qemu-img itself opens no VHDX that has a parent.
  if (format == ImageFormat::kVmdk) TRY(check_vmdk_stands_alone(file));
  return ImageInfo{format, TRY(measure_image(file.path(), format))};
}

}  // namespace drover
