#pragma once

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

}  // namespace drover
