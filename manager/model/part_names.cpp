#include "manager/model/part_names.h"

#include "manager/model/volume.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// Each generation must leave room for the next in the upper half of an epoch.
constexpr std::uint64_t kMaxPartNumber = INT32_MAX;

}  // namespace

PartName name_part(const Volume& volume, char kind, std::uint64_t number) {
  return {volume.name(), volume.id.substr(0, kShortIdDigits), kind, number};
}

std::optional<PartName> parse_part_name(std::string_view name) {
  const std::size_t dash = name.rfind('-');
  if (dash == std::string_view::npos || dash < kShortIdDigits + 2 || dash + 2 >= name.size())
    return std::nullopt;
  const PartName part{.volume = std::string{name.substr(0, dash - kShortIdDigits - 1)},
                      .short_id = std::string{name.substr(dash - kShortIdDigits, kShortIdDigits)},
                      .kind = name[dash + 1],
                      .number = parse_unsigned(name.substr(dash + 2)).value_or(0)};
  const bool is_ours = (part.kind == kReplicaPart || part.kind == kControllerPart) &&
                       part.short_id.find_first_not_of("0123456789abcdef") == std::string::npos &&
                       part.number <= kMaxPartNumber && part.text() == name;
  return is_ours ? std::optional{part} : std::nullopt;
}

}  // namespace drover
