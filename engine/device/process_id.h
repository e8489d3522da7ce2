#pragma once

#include <string>

namespace drover {

// Tells this process from any other, on any machine.
const std::string& process_id();

}  // namespace drover
