#pragma once

#include "manager/state/store_move.h"

// The file of `store save`. docs/operations.md describes it.
namespace drover {

// Private to its owner, and whole or not there. It replaces only an earlier file of this kind.
Result<void> write_saved_records(const std::string& path, const RecordCopy& records);
Result<RecordCopy> read_saved_records(const std::string& path);

}  // namespace drover
