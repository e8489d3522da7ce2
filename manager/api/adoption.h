#pragma once

#include "manager/api/edits.h"

namespace drover {

// Makes a record for the orphaned replicas of that name, or for the directory that the request names. Gives
// its id.
Result<std::string> adopt_volume(const Edit& edit, const std::string& name,
                                 const v1::AdoptVolumeRequest& request);

}  // namespace drover
