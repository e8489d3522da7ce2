#pragma once

#include <memory>
#include <stop_token>
#include <string>

#include "engine/layer/chain_view.h"
#include "engine/replica/records.h"

namespace drover {

struct BackingFile {
  BackingRecord record;
  // What every chain of the replica starts from. Empty if there is no backing file.
  std::shared_ptr<const ChainView> view;
};

// Opens the raw image at `given_path`, or else the recorded one, or the one file in a directory there.
// An image whose content is not the recorded one is refused.
Result<BackingFile> open_backing_file(FileSystem& fs, const BackingRecord& recorded,
                                      const std::string& given_path, std::uint64_t volume_size,
                                      const std::stop_token& stop);

}  // namespace drover
