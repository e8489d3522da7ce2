#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <string_view>

// Other ways to see a volume, each under the export name VOLUME/VARIANT.
namespace drover {

// It claims the largest size there is, and refuses what lies past the real end. A client that cannot be told
// of an expansion needs only to be told to use more of it.
inline constexpr const char* kGrowingExport = "growing";
// Writes go to memory that belongs to the one connection, and never reach the volume. So a filesystem can
// replay its journal on a volume that must not change.
inline constexpr const char* kScratchExport = "scratch";

// Between the volume and the name of a client that can be cut off. A variant may follow that.
inline constexpr std::string_view kClientsInfix = "/clients/";

struct ClientExport {
  std::string volume;
  std::string client;
  std::string variant;
};

// Nothing unless the name is VOLUME/clients/NAME or VOLUME/clients/NAME/VARIANT.
inline std::optional<ClientExport> parse_client_export(const std::string& name) {
  const std::size_t slash = std::min(name.find('/'), name.size());
  if (!name.substr(slash).starts_with(kClientsInfix)) return std::nullopt;
  const std::size_t begin = slash + kClientsInfix.size();
  const std::size_t end = std::min(name.find('/', begin), name.size());
  return ClientExport{name.substr(0, slash), name.substr(begin, end - begin),
                      name.substr(std::min(end + 1, name.size()))};
}

}  // namespace drover
