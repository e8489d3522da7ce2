#pragma once

#include "manager/store/store.h"

namespace drover {

// Every transaction writes it, so its version stands for that of all the records.
inline constexpr const char* kFormatKey = "format";
inline constexpr const char* kFormat = "1";

// Fails unless a manager may run on a store whose format key has this value.
Result<void> check_format(const std::string& value);

// Gives their number. At no moment can managers start on both stores, and after a break it is run again.
Result<std::size_t> move_records(Store& from, Store& to);

using RecordCopy = std::map<std::string, std::string>;

// All that the store holds as of one revision, but for who leads.
Result<RecordCopy> copy_records(Store& store);
// Into an empty store, on which no manager starts until all are there; after a break it is run again. Each
// volume is marked, so that the manager believes its replicas before its record.
Result<void> restore_records(RecordCopy records, Store& to);

}  // namespace drover
