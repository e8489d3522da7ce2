#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace drover {

struct Volume;

// A volume's parts are its replicas and controllers. Their names say whose they are, so they can be found on
// the nodes although no record lists them.

inline constexpr char kReplicaPart = 'r';
inline constexpr char kControllerPart = 'c';
inline constexpr std::size_t kShortIdDigits = 8;

// Like vol-1f0c93ab-r2.
struct PartName {
  std::string volume;
  std::string short_id;
  char kind = kReplicaPart;
  // A controller's is its generation.
  std::uint64_t number = 0;

  std::string text() const { return volume + "-" + short_id + "-" + kind + std::to_string(number); }
};

PartName name_part(const Volume& volume, char kind = kReplicaPart, std::uint64_t number = 0);
std::optional<PartName> parse_part_name(std::string_view name);

}  // namespace drover
