#include "sparse/net/allowed_paths.h"

#include <filesystem>
#include <sstream>

#include "sparse/base/text.h"
#include "sparse/net/tls.h"

namespace drover {
namespace {

// Empty if it cannot be resolved.
std::string without_links(const std::string& path) {
  std::error_code error;
  const std::filesystem::path resolved = std::filesystem::weakly_canonical(path, error);
  return error || !resolved.is_absolute() ? "" : (resolved / "").string();
}

}  // namespace

Result<void> check_path_is_allowed(const std::string& path) {
  const char* allowed = std::getenv(kAllowedPathsVariable);
  if (allowed == nullptr && !has_tls()) return {};
  std::istringstream folders{allowed == nullptr ? "" : allowed};
  for (std::string folder; std::getline(folders, folder, ':');) {
    if (const std::string root = without_links(folder);
        !root.empty() && without_links(path).starts_with(root))
      return {};
  }
  return fail(ErrorCode::kDenied,
              "the path {} is not allowed; start the manager and the agents with --allow-path", quote(path));
}

}  // namespace drover
