#pragma once

#include <functional>

#include "manager/model/event_log.h"
#include "manager/store/store.h"

namespace drover {

using RecordEdit = std::function<Result<void>(const Records&, Changes&)>;

// Edits that go to the store in one transaction, which is a group commit. Each sees the changes of those
// before it. The transaction is conditional on the records that they have read or written.
class CommitBatch {
 public:
  enum class Admission : std::uint8_t {
    kInMemory,  // It has changed nothing, or only progress.
    kWritten,
    kNoRoom,  // It has to be run again, in another batch.
  };

  explicit CommitBatch(std::shared_ptr<const Records> base) : base_{std::move(base)}, records_{*base_} {}

  Result<Admission> add(const RecordEdit& edit, WallTime now);

  bool has_changes() const { return has_changes_; }
  bool has_writes() const { return !writes_.empty(); }
  // The records with the changes so far, which still have their earlier versions.
  std::shared_ptr<const Records> snapshot() const { return std::make_shared<const Records>(records_); }
  Transaction transaction() const;
  const std::vector<NewEvent>& events() const { return events_; }
  // The records with all the changes. `revision` is that of the transaction, if there was one.
  Records finish(Revision revision) &&;

 private:
  using Writes = std::map<std::string, std::optional<std::string>>;
  bool has_room_for(const ReadSet& reads, const Writes& writes) const;

  const std::shared_ptr<const Records> base_;
  Records records_;
  ReadSet reads_;
  Writes writes_;
  std::vector<NewEvent> events_;
  bool has_changes_ = false;
};

}  // namespace drover
