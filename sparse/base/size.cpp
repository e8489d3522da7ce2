#include "sparse/base/size.h"

#include <array>

#include "sparse/base/range.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::string_view kUnitLetters = "kmgtp";
constexpr std::size_t kMaxFractionDigits = 18;

std::optional<std::uint64_t> bytes_per_unit(std::string_view suffix) {
  if (suffix.empty() || suffix == "b") return 1;
  const std::size_t power = kUnitLetters.find(suffix.front());
  suffix.remove_prefix(1);
  const bool known_ending = suffix.empty() || suffix == "b" || suffix == "i" || suffix == "ib";
  if (power == std::string_view::npos || !known_ending) return std::nullopt;
  return kKiB << (10 * power);
}

}  // namespace

Result<std::uint64_t> parse_size(std::string_view text) {
  const std::string_view trimmed = trim(text);
  const std::string_view number = trimmed.substr(0, trimmed.find_first_not_of("0123456789."));
  const std::size_t point = number.find('.');
  const bool has_fraction = point != std::string_view::npos;
  const std::string_view decimals = has_fraction ? number.substr(point + 1, kMaxFractionDigits) : "0";
  const auto whole = point == 0 ? 0 : parse_unsigned(number.substr(0, point));
  const auto fraction = parse_unsigned(decimals);
  const auto unit = bytes_per_unit(to_lower(trim(trimmed.substr(number.size()))));
  if (!whole || !fraction || !unit || (*unit == 1 && *fraction != 0)) {
    return fail(ErrorCode::kInvalid, "{} is not a size; write it like 1073741824, 512M or 1.5GiB",
                quote(text));
  }
  __uint128_t scale = 1;
  for (std::size_t digit = 0; digit < decimals.size(); ++digit) scale *= 10;
  const __uint128_t bytes = __uint128_t{*whole} * *unit + __uint128_t{*fraction} * *unit / scale;
  if (bytes > kMaxContentBytes) {
    return fail(ErrorCode::kInvalid, "{} is past the limit of {}", quote(text),
                format_size(kMaxContentBytes));
  }
  return static_cast<std::uint64_t>(bytes);
}

std::string format_size(std::uint64_t bytes) {
  constexpr std::array kUnits{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  std::size_t power = 0;
  while (power + 1 < kUnits.size() && bytes >> (10 * (power + 1)) != 0) ++power;
  const std::uint64_t unit = std::uint64_t{1} << (10 * power);
  if (bytes % unit == 0) return fmt::format("{} {}", bytes / unit, kUnits[power]);
  return fmt::format("{:.1f} {}", static_cast<double>(bytes) / static_cast<double>(unit), kUnits[power]);
}

}  // namespace drover
