#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <variant>

#include "manager/model/persistent_map.h"
#include "manager/model/volume.h"

namespace drover {

// A volume's snapshots, attachments and operations are stored under keys of their own, which follow this
// prefix as VOLUME-ID/snapshots/NAME. The volume's record lists them, and is written whenever one of them is.
// So its version stands for them all.
inline constexpr std::string_view kChildPrefix = "children/";

// With every child in its overflow, so that it is whole by itself.
record::Volume to_stored(const Volume& volume);

// The child records that the store holds. A copy costs nothing.
class ChildRecords {
 public:
  // The child keys that a transaction writes, without the prefix. One with no record is deleted.
  struct Writes {
    std::size_t room = 0;
    std::map<std::string, std::shared_ptr<const record::Child>> by_key;
  };

  // Takes in a key of the store.
  void set(const std::string& key, std::shared_ptr<const record::Child> child);
  Result<Volume> assemble(const record::Volume& stored);
  void note_absent(const std::string& volume_id);

  // Gives the volume's own record. The children that have changed go to `writes` while that has room, and the
  // rest stay in the overflow.
  record::Volume store(const Volume& volume, bool is_new, Writes& writes);
  void remove(const std::string& volume_id, Writes& writes);

  // The ids of the volumes with an overflow, or with keys that are still to be deleted. Storing or removing
  // such a volume again gets further.
  const PersistentMap<std::monostate>& untidy() const { return untidy_; }

 private:
  std::vector<std::string> unlisted_keys(const record::Volume& stored) const;
  void delete_unlisted(const record::Volume& stored, Writes& writes);
  void note_tidiness(const record::Volume& stored);

  PersistentMap<std::shared_ptr<const record::Child>> by_key_;
  PersistentMap<std::monostate> untidy_;
};

}  // namespace drover
