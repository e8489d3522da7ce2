#pragma once

#include "manager/model/records.h"

namespace drover {

// Takes in a key as the store has it. It fails, and names the key, if a manager cannot read that.
Result<void> decode_record(Records& records, const Record& record);
// Fails if a manager could not read it.
Result<void> check_record(const Record& record);

}  // namespace drover
