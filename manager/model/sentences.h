#pragma once

#include <string>

#include "manager/model/reasons.h"

namespace drover {

// For clients, events and logs. Nothing may decide by it. Empty for a reason that is not given.
std::string sentence_of(const Reason& reason);

}  // namespace drover
