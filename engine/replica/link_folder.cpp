#include "engine/replica/link_folder.h"

#include <filesystem>

#include "engine/layer/layer.h"
#include "engine/replica/file_names.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"
#include "sparse/disk/descriptors.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

std::string linked_layer(const std::string& folder, std::size_t index) {
  return fmt::format("{}/{}.img", folder, index);
}

Result<void> check_link_folder(FileSystem& fs, const std::string& folder) {
  const stdfs::path path{folder};
  if (!path.is_absolute() || !path.filename().string().starts_with(kLinksPrefix))
    return fail(ErrorCode::kInvalid, "{} is not a replica's folder for links", quote(folder));
  if (TRY(fs.exists(folder)) && TRY(fs.exists(path.parent_path() / kVolumeRecordFile))) return {};
  return fail(ErrorCode::kRefused, "it cannot see the target's directory, so it is on another machine");
}

}  // namespace

Result<std::unique_ptr<LinkFolder>> LinkFolder::make(FileSystem& fs, const std::string& directory) {
  std::error_code error;
  const std::string path =
      stdfs::absolute(fmt::format("{}/{}{}", directory, kLinksPrefix, random_uuid()), error);
  if (error) return fail_errno(error.value(), "find {}", directory);
  if (!is_utf8(path)) return fail(ErrorCode::kRefused, "the path {} is not UTF-8", quote(path));
  TRY(fs.make_directory(path));
  return std::make_unique<LinkFolder>(fs, path);
}

LinkFolder::~LinkFolder() { log_if_failed(remove_link_folder(fs_, path_)); }

std::string LinkFolder::layer_path(std::size_t index) const { return linked_layer(path_, index); }

std::string LinkFolder::layer_name(std::size_t index) const {
  return linked_layer(stdfs::path{path_}.filename(), index);
}

Result<void> link_into_folder(FileSystem& fs, const std::vector<std::string>& files,
                              const std::string& folder, std::size_t index) {
  TRY(check_link_folder(fs, folder));
  const std::string layer = linked_layer(folder, index);
  // The data first, since its count of links is what tells that a layer is shared.
  TRY(fs.link(files.at(0), layer));
  TRY(fs.link(files.at(1), map_path_of(layer)));
  return fs.link(files.at(2), sums_path_of(layer));
}

Result<void> remove_link_folder(FileSystem& fs, const std::string& path) {
  const SpareDescriptors spares;  // Links that stay would hold up the lender's purges.
  // A lender whose call was cancelled may still be adding to it.
  while (true) {
    for (const std::string& name : TRY(fs.list(path))) TRY(fs.remove(fmt::format("{}/{}", path, name)));
    if (Result<void> removed = fs.remove(path); removed || TRY(fs.list(path)).empty()) return removed;
  }
}

}  // namespace drover
