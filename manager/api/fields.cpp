#include "manager/api/fields.h"

#include <algorithm>

#include "engine/device/names.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {

Result<std::uint64_t> parse_volume_size(const std::string& text) {
  const std::uint64_t size = TRY(parse_size(text).while_doing("size"));
  TRY(check_volume_size(size).while_doing("size"));
  return size;
}

Result<std::uint64_t> parse_rate(std::string_view field, const std::string& text) {
  const std::uint64_t rate = TRY(parse_size(text).while_doing(field));
  TRY(check_rate(rate).while_doing(field));
  return rate;
}

Result<void> check_count(std::string_view field, std::uint32_t count, std::uint32_t least,
                         std::uint32_t most) {
  if (count >= least && count <= most) return {};
  return fail(ErrorCode::kInvalid, "{}: {} is not from {} to {}", field, count, least, most);
}

Result<void> check_label_map(const LabelMap& labels) {
  std::size_t total = 0;
  for (const auto& [key, value] : labels) {
    if (key.empty()) return fail(ErrorCode::kInvalid, "labels: a key may not be empty");
    total += key.size() + value.size();
  }
  if (total <= kMaxLabelsBytes) return {};
  return fail(ErrorCode::kInvalid, "labels: they are past the limit of {} bytes", kMaxLabelsBytes);
}

bool are_same_labels(const LabelMap& left, const LabelMap& right) {
  return left.size() == right.size() && std::all_of(left.begin(), left.end(), [&right](const auto& label) {
           return right.contains(label.first) && right.at(label.first) == label.second;
         });
}

Error not_found(std::string_view kind, std::string_view name) {
  return fail(ErrorCode::kNotFound, "{} {} not found", kind, quote(name));
}

}  // namespace drover
