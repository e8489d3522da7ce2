#pragma once

#include "manager/api/edits.h"

namespace drover {

// Checks the request's fields about cloning, and puts them into the new record.
Result<void> take_clone_fields(const v1::CreateVolumeRequest& request, v1::Volume& volume);
// Pins the source, and fills in what the new record takes from it.
Result<void> inherit_from_source(const Edit& edit, v1::Volume& volume);

}  // namespace drover
