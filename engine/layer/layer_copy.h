#pragma once

#include <stop_token>

#include "engine/layer/layer.h"

namespace drover {

// Makes the data, map and sums of a layer at `path` that holds what `layer` does, by reflinks if it can. The
// data is read and checked either way. It syncs the files, and leaves the directory to the caller.
Result<void> copy_layer(FileSystem& fs, const Layer& layer, const std::string& path,
                        const std::stop_token& stop);

}  // namespace drover
