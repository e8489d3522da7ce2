#pragma once

#include <string>

#include "manager/state/record_codec.h"

namespace drover {

// For work on a whole store, on which no manager runs meanwhile.

// With an empty value if there is none.
Record format_in(const Listing& listing);
bool has_leader(const Listing& listing);
// Each is conditional on the version in `format`, which the first brings up to date.
Result<void> set_format(Store& store, Record& format, const std::string& value);
// In the order of the keys, and in transactions that any store takes.
Result<void> write_all(Store& store, const KeyWrites& writes, const Record& format);

}  // namespace drover
