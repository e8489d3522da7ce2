#pragma once

#include "engine/replica/catalog.h"

// Longhorn's directory has no block maps and no lock, so reading it rightly depends on its filesystem, and on
// Longhorn having stopped. Both checks pass any directory of Drover's.
namespace drover {

// Fails unless the filesystem is seen to tell holes from data, or no layer lies on anything.
Result<void> check_holes_are_reported(FileSystem& fs, const std::string& directory, const Catalog& catalog,
                                      bool has_backing_file);

// What to do if the directory is marked as in use, and its filesystem does not tell whether it still is.
enum class IfUnsure : std::uint8_t { kRefuse, kProceed };

// Fails if a process has one of the layers open for writing.
Result<void> check_longhorn_has_stopped(FileSystem& fs, const std::string& directory, const Catalog& catalog,
                                        IfUnsure if_unsure);

}  // namespace drover
