#pragma once

#include "manager/messages/revision.h"
#include "manager/model/persistent_map.h"
#include "manager/model/read_set.h"

namespace drover {

// A record in memory.
template <class T>
struct Stored {
  std::shared_ptr<const T> record;
  // Of the transaction that last stored it.
  Revision version = kAbsent;
  // How often its progress has changed since then.
  std::uint32_t unsaved_changes = 0;

  const T* get() const { return record.get(); }
  const T* operator->() const { return get(); }
  const T& operator*() const { return *record; }

  // Differs after every change.
  std::uint64_t revision() const {
    constexpr std::uint64_t kChangesPerVersion = 1'000'000;
    return version * kChangesPerVersion + unsaved_changes % kChangesPerVersion;
  }
};

enum class Tracking : std::uint8_t {
  kByRecord,
  // For records that seldom change and are read by the dozen: one guard stands for them all.
  kAsWhole,
};

// The records of one kind, by the part of their keys that follows a prefix. A copy costs nothing.
template <class T>
class Table {
 public:
  using Map = PersistentMap<Stored<T>>;

  explicit Table(std::string_view prefix, Tracking tracking = Tracking::kByRecord)
      : prefix_{prefix}, tracking_{tracking} {}

  std::string_view prefix() const { return prefix_; }
  std::string key_of(std::string_view id) const { return std::string{prefix_}.append(id); }
  bool is_tracked_as_whole() const { return tracking_ == Tracking::kAsWhole; }
  const std::string& guard_key() const { return guard_key_; }
  // Until it is called again with null, every read is noted there.
  void track(ReadSet* reads) { reads_ = reads; }
  // For what only guides a choice, which a concurrent change cannot make wrong.
  const Map& untracked() const { return map_; }

  // For a search by a field that never changes. It depends on no record being added, but on none of these.
  const Map& candidates() const {
    if (reads_ != nullptr) reads_->keys.insert(guard_key_);
    return map_;
  }

  const Stored<T>* find(std::string_view id) const {
    if (reads_ != nullptr && !id.empty())
      reads_->keys.insert(is_tracked_as_whole() ? guard_key_ : key_of(id));
    return map_.find(id);
  }
  bool contains(std::string_view id) const { return find(id) != nullptr; }
  const Stored<T>& at(std::string_view id) const {
    CHECK(contains(id));
    return map_.at(id);
  }

  std::size_t size() const { return whole().size(); }
  bool empty() const { return whole().empty(); }
  typename Map::Iterator begin() const { return whole().begin(); }
  typename Map::Iterator end() const { return {}; }

  void set(const std::string& id, Stored<T> stored) {
    stored.record ? map_.set(id, std::move(stored)) : map_.erase(id);
  }

  // Calls `visit(id, before, after)` with two pointers to Stored, of which either may be null.
  template <class Visit>
  void for_each_change_since(const Table& earlier, Visit visit) const {
    map_.for_each_change_since(earlier.map_, visit);
  }

 private:
  const Map& whole() const {
    if (reads_ == nullptr) return map_;
    reads_->keys.insert(guard_key_);
    if (is_tracked_as_whole()) return map_;
    reads_->is_everything |= map_.size() > kMaxConditions;
    for (auto each = map_.begin(); each != map_.end() && !reads_->is_everything; ++each)
      reads_->keys.insert(key_of(each->first));
    return map_;
  }

  std::string_view prefix_;
  Tracking tracking_;
  std::string guard_key_ = guard_key_of(prefix_);
  Map map_;
  ReadSet* reads_ = nullptr;
};

// Null if there is none.
template <class T>
const T* find_in(const Table<T>& table, std::string_view id) {
  const Stored<T>* found = table.find(id);
  return found == nullptr ? nullptr : found->get();
}

}  // namespace drover
