#include "engine/format/image_headers.h"

#include <sstream>

#include "engine/format/byte_order.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::uint64_t kLongestName = 1024;

Result<std::string> read_text(File& file, std::uint64_t offset, std::uint64_t length) {
  std::string text(length, '\0');
  if (offset < TRY(file.info()).size) TRY(file.read(offset, mutable_bytes_of(text)));
  return text;
}

Error refusal(const File& file, std::string_view kind, std::string_view other) {
  return fail(ErrorCode::kRefused, "{} refers to {}, {}; make one file of them with `qemu-img convert`",
              file.path(), kind, quote(other));
}

// The name is in one of the extensions that follow the header.
Result<std::string> qcow2_data_file(File& file, std::uint64_t offset) {
  constexpr std::uint32_t kDataFileExtension = 0x44415441;
  constexpr int kMaxExtensions = 16;
  for (int count = 0; count < kMaxExtensions; ++count) {
    const std::string head = TRY(read_text(file, offset, 8));
    const std::uint64_t length = big_endian_at<std::uint32_t>(head, 4);
    if (big_endian_at<std::uint32_t>(head, 0) == kDataFileExtension)
      return read_text(file, offset + head.size(), std::min(length, kLongestName));
    offset += head.size() + round_up(length, 8);
  }
  return std::string{};
}

std::string_view first_quoted(std::string_view text) {
  text.remove_prefix(std::min(text.size(), text.find('"') + 1));
  return text.substr(0, text.find('"'));
}

std::vector<std::string> vmdk_extent_files(const std::string& descriptor) {
  std::vector<std::string> files;
  std::istringstream lines{descriptor};
  for (std::string line; std::getline(lines, line);) {
    const std::string_view text = trim(line);
    if (text.starts_with("RW ") || text.starts_with("RDONLY ")) files.emplace_back(first_quoted(text));
  }
  return files;
}

}  // namespace

Result<std::uint64_t> inspect_qcow2(File& file) {
  const std::string header = TRY(read_text(file, 0, 104));
  const auto version = big_endian_at<std::uint32_t>(header, 4);
  if (!header.starts_with(kQcow2Magic) || (version != 2 && version != 3))
    return fail(ErrorCode::kUnsupported, "{} is not a qcow2 image of version 2 or 3", file.path());
  if (const auto name_at = big_endian_at<std::uint64_t>(header, 8); name_at != 0) {
    const std::uint64_t length = big_endian_at<std::uint32_t>(header, 16);
    return refusal(file, "a backing file", TRY(read_text(file, name_at, std::min(length, kLongestName))));
  }
  if (version == 3 && (big_endian_at<std::uint64_t>(header, 72) & kQcow2ExternalDataFileBit) != 0) {
    return refusal(file, "an external data file",
                   TRY(qcow2_data_file(file, big_endian_at<std::uint32_t>(header, 100))));
  }
  if (big_endian_at<std::uint32_t>(header, 32) != 0)
    return fail(ErrorCode::kUnsupported, "{} is encrypted", file.path());
  return big_endian_at<std::uint64_t>(header, 24);
}

Result<void> check_vmdk_stands_alone(File& file) {
  constexpr std::uint64_t kSector = 512;
  constexpr std::uint64_t kDescriptorBytes = 20 * kSector;
  const std::string header = TRY(read_text(file, 0, kSector));
  const bool is_sparse = header.starts_with(kVmdkMagic);
  if (!is_sparse && !header.starts_with(kVmdkDescriptorMagic))
    return fail(ErrorCode::kUnsupported, "{} is not a VMDK image", file.path());
  const std::uint64_t descriptor_at = is_sparse ? little_endian_at<std::uint64_t>(header, 28) * kSector : 0;
  const std::string descriptor = TRY(read_text(file, descriptor_at, kDescriptorBytes));

  // qemu-img looks for a parent in the second sector on, wherever the header says that the descriptor is.
  for (const std::string& text : {descriptor, TRY(read_text(file, kSector, kDescriptorBytes))}) {
    if (const std::size_t at = text.find("parentFileNameHint"); at != std::string::npos)
      return refusal(file, "a backing file", first_quoted(std::string_view{text}.substr(at)));
  }
  // Without a capacity of its own, a file is read as a mere descriptor.
  const bool holds_data = is_sparse && little_endian_at<std::uint64_t>(header, 12) != 0;
  const std::vector<std::string> extents = vmdk_extent_files(descriptor);
  if (holds_data && extents.size() == 1) return {};
  if (!extents.empty()) return refusal(file, "an extent file", extents.back());
  return fail(ErrorCode::kRefused,
              "{} is only a part of a VMDK; make one file of the whole with `qemu-img convert`", file.path());
}

}  // namespace drover
