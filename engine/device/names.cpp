#include "engine/device/names.h"

#include "sparse/base/size.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

std::optional<std::string> fault_in_name(std::string_view name) {
  if (name.empty()) return "it is empty";
  if (name.size() > kMaxNameBytes) return fmt::format("it is past the limit of {} bytes", kMaxNameBytes);
  if (name.find('/') != std::string_view::npos) return "it may not contain \"/\"";
  if (name.find("..") != std::string_view::npos || name == ".") return R"(it may not contain ".." or be ".")";
  if (printable(name) != name) return "it must be UTF-8 text without control characters";
  if (trim(name) != name) return "it may not begin or end with a space";
  return std::nullopt;
}

}  // namespace

Result<void> check_name(std::string_view what, std::string_view name) {
  const std::optional<std::string> fault = fault_in_name(name);
  if (!fault) return {};
  return fail(ErrorCode::kInvalid, "invalid {} name {}: {}", what, quote(name), *fault);
}

Result<void> check_snapshot_name(std::string_view name) {
  if (name == kHeadName) {
    return fail(ErrorCode::kInvalid, "invalid snapshot name {}: it stands for the live volume", quote(name));
  }
  return check_name("snapshot", name);
}

Result<void> check_labels(const Labels& labels) {
  std::size_t total = 0;
  for (const auto& [key, value] : labels) {
    if (key.empty() || !is_utf8(key) || !is_utf8(value)) {
      return fail(ErrorCode::kInvalid, "invalid label {}: it needs a key, and must be UTF-8", quote(key));
    }
    total += key.size() + value.size();
  }
  if (total <= kMaxLabelBytes) return {};
  return fail(ErrorCode::kInvalid, "the labels are past the limit of {} bytes", kMaxLabelBytes);
}

Result<void> check_slice(std::uint64_t bytes) {
  if (bytes > 0 && bytes <= kMaxSliceBytes && bytes % kBlockBytes == 0) return {};
  return fail(ErrorCode::kInvalid, "a slice must be a multiple of 4 KiB, up to 8 MiB; {} bytes is not",
              bytes);
}

Result<void> check_volume_size(std::uint64_t size) {
  if (size > 0 && size % kSectorBytes == 0 && size <= kMaxContentBytes) return {};
  return fail(ErrorCode::kInvalid, "a volume's size must be a multiple of {} bytes, up to {}; {} is not",
              kSectorBytes, format_size(kMaxContentBytes), size);
}

}  // namespace drover
