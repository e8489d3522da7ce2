#pragma once

#include <map>
#include <optional>
#include <span>
#include <string>

#include "manager/model/records.h"
#include "manager/store/store.h"

namespace drover {

// Between the store's keys, whose values are the JSON of proto/records.proto, and the records in memory.

record::Backup to_stored(const Backup& backup);
record::Image to_stored(const Image& image);
// The rest are the same in memory.
inline const Message& to_stored(const Message& plain) { return plain; }
void to_stored(Message&& temporary) = delete;

// A key without a value is deleted.
using KeyWrites = std::map<std::string, std::optional<std::string>>;

// Adds the volume's key, and up to `room` keys of its children. A null volume is deleted. Gives the room
// left.
std::size_t encode_volume(ChildRecords& children, const std::string& id, const Volume* volume, bool is_new,
                          std::size_t room, KeyWrites& writes);

// Takes in whole transactions, or a whole listing. It fails, and names the key, if a manager cannot read one.
Result<void> decode_records(Records& records, std::span<const Record> changed);
// For progress that is not stored. The value is the JSON of what to_stored() gives.
Result<void> decode_progress(Records& records, const Record& ahead);

}  // namespace drover
