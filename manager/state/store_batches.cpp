#include "manager/state/store_batches.h"

#include <algorithm>

namespace drover {

Record format_in(const Listing& listing) {
  const auto found = std::ranges::find(listing.records, kFormatKey, &Record::key);
  return found == listing.records.end() ? Record{kFormatKey, ""} : *found;
}

bool has_leader(const Listing& listing) {
  return std::ranges::count(listing.records, kLeaderKey, &Record::key) > 0;
}

Result<void> set_format(Store& store, Record& format, const std::string& value) {
  format.version = TRY(store.commit({{{kFormatKey, format.version}}, {{kFormatKey, value}}}));
  return {};
}

Result<void> write_all(Store& store, const KeyWrites& writes, const Record& format) {
  Transaction batch{{{kFormatKey, format.version}}};
  std::size_t bytes = 0;
  for (const auto& [key, value] : writes) {
    const std::size_t size = key.size() + (value ? value->size() : 0);
    if (batch.writes.size() == kMaxWrites ||
        (!batch.writes.empty() && bytes + size > kComfortableTransactionBytes)) {
      TRY(store.commit(batch));
      batch.writes.clear();
      bytes = 0;
    }
    batch.writes[key] = value;
    bytes += size;
  }
  if (!batch.writes.empty()) TRY(store.commit(batch));
  return {};
}

}  // namespace drover
