#include "engine/replica/longhorn_checks.h"

namespace drover {
namespace {

Result<std::unique_ptr<File>> open_data(FileSystem& fs, const std::string& directory,
                                        const std::string& layer) {
  return fs.open(directory + "/" + layer, OpenMode::kRead);
}

}  // namespace

Result<void> check_holes_are_reported(FileSystem& fs, const std::string& directory, const Catalog& catalog,
                                      bool has_backing_file) {
  if (catalog.volume.format_version > 0 || (catalog.layers.size() == 1 && !has_backing_file)) return {};
  for (const auto& [name, entry] : catalog.layers) {
    if (TRY(open_data(fs, directory, name))->reports_holes()) return {};
  }
  return fail(
      ErrorCode::kUnsupported,
      "its filesystem does not report holes, and only holes tell which blocks Longhorn's layers hold; "
      "read the directory on the disk that Longhorn wrote it to");
}

Result<void> check_longhorn_has_stopped(FileSystem& fs, const std::string& directory, const Catalog& catalog,
                                        IfUnsure if_unsure) {
  if (catalog.volume.format_version > 0) return {};
  bool is_sure = true;
  for (const auto& [name, entry] : catalog.layers) {
    const Writers writers = TRY(open_data(fs, directory, name))->writers();
    if (writers == Writers::kSome) {
      return fail(ErrorCode::kRefused,
                  "it is in use: a process has {} open for writing; stop Longhorn's replica first", name);
    }
    is_sure &= writers == Writers::kNone;
  }
  if (is_sure || !catalog.volume.dirty || if_unsure == IfUnsure::kProceed) return {};
  return fail(ErrorCode::kRefused,
              "Longhorn has marked it as in use, and nothing tells whether it is still writing; detach the "
              "volume there, or run this as the files' owner on the machine that has the disk");
}

}  // namespace drover
