#pragma once

#include <span>
#include <stop_token>
#include <vector>

#include "manager/store/store.h"

namespace drover {

// Brings a store from format 1 to format 2, and does nothing to any other. It waits until no manager of the
// first release leads, and changes nothing unless it can read every record. After a break it is run again,
// and no manager starts on the store meanwhile. Several may run at once.
Result<void> migrate_store(Store& store, const std::stop_token& stop);

// All the records in format 2, checked. Some of those given may be in that format already.
Result<std::vector<Record>> migrate_records(std::span<const Record> records);

}  // namespace drover
