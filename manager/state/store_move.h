#pragma once

#include <map>
#include <string>

#include "manager/model/cluster_version.h"
#include "manager/store/store.h"

namespace drover {

// Gives their number. At no moment can managers start on both stores, and after a break it is run again.
Result<std::size_t> move_records(Store& from, Store& to);

using RecordCopy = std::map<std::string, std::string>;

// All that the store holds as of one revision, but for who leads.
Result<RecordCopy> copy_records(Store& store);
// Into an empty store, on which no manager starts until all are there; after a break it is run again. Each
// volume is marked, so that the manager believes its replicas before its record.
Result<void> restore_records(RecordCopy records, Store& to);

}  // namespace drover
