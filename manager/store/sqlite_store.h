#pragma once

#include <memory>

#include "manager/store/store.h"

namespace drover {

// Makes the file if need be. Only one process may have it open.
Result<std::unique_ptr<Store>> open_sqlite_store(const std::string& path);

}  // namespace drover
