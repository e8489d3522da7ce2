#include "engine/format/image_format.h"

#include <array>

#include "engine/process/subprocess.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using namespace std::string_view_literals;

constexpr std::string_view kQcow2Magic = "QFI\xfb";
constexpr std::size_t kHeaderBytes = 104;
constexpr std::uint64_t kExternalDataFileBit = 1 << 2;

struct Signature {
  std::string_view format;
  std::size_t offset;
  std::string_view magic;
};
constexpr std::array<Signature, 8> kForeignSignatures{{{"VMDK", 0, "KDMV"},
                                                       {"VHDX", 0, "vhdxfile"},
                                                       {"VHD", 0, "conectix"},
                                                       {"VDI", 64, "\x7f\x10\xda\xbe"},
                                                       {"QED", 0, "QED\0"sv},
                                                       {"gzip", 0, "\x1f\x8b\x08"},
                                                       {"xz", 0, "\xfd\x37zXZ\0"sv},
                                                       {"zstd", 0, "\x28\xb5\x2f\xfd"}}};

Result<ImageInfo> inspect_qcow2(const std::string& path, std::string_view header) {
  const auto field32 = [header](std::size_t at) {
    return ByteReader{bytes_of(header.substr(at))}.get<std::uint32_t>();
  };
  const auto field64 = [header](std::size_t at) {
    return ByteReader{bytes_of(header.substr(at))}.get<std::uint64_t>();
  };
  const std::uint32_t version = field32(4);
  if (!header.starts_with(kQcow2Magic) || (version != 2 && version != 3)) {
    return fail(ErrorCode::kUnsupported, "{} is not a qcow2 image of version 2 or 3", path);
  }
  if (field64(8) != 0) {
    return fail(ErrorCode::kRefused, "{} refers to a backing file; flatten it first with `qemu-img convert`",
                path);
  }
  if (version == 3 && (field64(72) & kExternalDataFileBit) != 0) {
    return fail(ErrorCode::kRefused,
                "{} refers to an external data file; convert it first with `qemu-img convert`", path);
  }
  if (field32(32) != 0) return fail(ErrorCode::kUnsupported, "{} is encrypted", path);
  return ImageInfo{ImageFormat::kQcow2, field64(24)};
}

// With a slash in front, qemu-img takes a name for neither an option nor a protocol.
std::string plain(const std::string& path) { return path.starts_with('/') ? path : "./" + path; }

}  // namespace

Result<ImageFormat> parse_image_format(std::string_view name) {
  if (name != "raw" && name != "qcow2")
    return fail(ErrorCode::kInvalid, "{} is not raw or qcow2", quote(name));
  return name == "raw" ? ImageFormat::kRaw : ImageFormat::kQcow2;
}

Result<ImageInfo> inspect_image(File& file, std::optional<ImageFormat> stated) {
  std::string header(kHeaderBytes, '\0');
  TRY(file.read(0, mutable_bytes_of(header)));
  if (stated == ImageFormat::kQcow2 || (!stated && header.starts_with(kQcow2Magic))) {
    return inspect_qcow2(file.path(), header);
  }
  for (const auto& [format, offset, magic] : kForeignSignatures) {
    if (!stated && header.compare(offset, magic.size(), magic) == 0) {
      return fail(ErrorCode::kUnsupported,
                  "{} looks like {}; convert it to raw or qcow2, or import it with --format raw to take "
                  "its bytes as they are",
                  file.path(), format);
    }
  }
  return ImageInfo{ImageFormat::kRaw, TRY(file.info()).size};
}

Result<void> convert_qcow2(const std::string& image, const std::string& raw, const std::stop_token& stop) {
  return run_program({"qemu-img", "convert", "-f", "qcow2", "-O", "raw", plain(image), plain(raw)}, stop);
}

Result<void> write_qcow2_to_blank_export(const std::string& image, const std::string& uri,
                                         const std::stop_token& stop) {
  if (!uri.starts_with("nbd://") && !uri.starts_with("nbd+unix://"))
    return fail(ErrorCode::kInvalid, "{} is not an NBD URI", quote(uri));
  return run_program(
      {"qemu-img", "convert", "-n", "--target-is-zero", "-W", "-f", "qcow2", "-O", "raw", plain(image), uri},
      stop);
}

Result<void> convert_to_qcow2(const std::string& raw, const std::string& image, const std::stop_token& stop) {
  return run_program({"qemu-img", "convert", "-f", "raw", "-O", "qcow2", plain(raw), plain(image)}, stop);
}

}  // namespace drover
