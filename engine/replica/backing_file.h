#pragma once

#include <stop_token>

#include "engine/layer/chain_view.h"
#include "engine/replica/records.h"

namespace drover {

struct BackingFile {
  BackingRecord record;
  // What every chain of the replica starts from. Empty if there is no backing file.
  std::shared_ptr<const ChainView> view = std::make_shared<ChainView>();
  // The file that reads go to, which is the image or its raw copy, and that as a layer.
  std::string raw_path;
  std::shared_ptr<const Layer> layer;
  // Keeps Drover's own programs from writing to the image.
  std::shared_ptr<FileLock> lock;
};

// An image that is not raw is read through a raw copy.
struct RawCopyPaths {
  std::string kept;
  // If not empty, a copy that has to be made goes here, and lasts only while it is open.
  std::string temporary;
};

// The checksums of the image's blocks. They are taken whenever its digest is checked, unless `mode` is kRead.
struct BackingSums {
  std::string path;  // Empty if none are wanted.
  OpenMode mode = OpenMode::kRead;
};

// The absolute path of the image at `path`, or of the one file in a directory there, if it fits the volume.
Result<std::string> locate_backing_file(FileSystem& fs, const std::string& path, std::uint64_t volume_size);

// Opens the image that `wanted` names, if any. One with another digest is refused.
Result<BackingFile> open_backing_file(FileSystem& fs, const BackingRecord& wanted, std::uint64_t volume_size,
                                      const RawCopyPaths& copy, const BackingSums& sums,
                                      const std::stop_token& stop);

}  // namespace drover
