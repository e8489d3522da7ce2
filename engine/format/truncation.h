#pragma once

#include "engine/format/image_format.h"

namespace drover {

// Fails with kCorrupt if the image's own tables point past the end of its file, where qemu-img would read
// zeros without a word. It reads only those tables, and passes a file that is not of `format`.
Result<void> check_not_truncated(File& file, ImageFormat format);

}  // namespace drover
