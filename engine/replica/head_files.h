#pragma once

#include <memory>

#include "engine/head/head.h"
#include "engine/head/journal_replay.h"

namespace drover {

class ReplicaDirectory;

// Opens a directory's heads, one after another, in whichever format it has. One task uses it at a time, and
// no earlier head may be in use meanwhile.
class HeadFiles {
 public:
  explicit HeadFiles(ReplicaDirectory& directory) : directory_{directory} {}

  // The first. It replays the journal, if there is one, and checkpoints.
  Result<std::unique_ptr<Head>> recover();
  // The head that has just taken another's place.
  Result<std::unique_ptr<Head>> open_next();
  // The same for one whose map is in memory: it has been checkpointed, and has then grown or been migrated.
  Result<std::unique_ptr<Head>> reopen(Layer layer, UnsettledBlocks unsettled = {});
  // Migrates the directory to format 2, wholly or not at all. The head must be flushed, and then reopened.
  Result<void> migrate(WritableLayer& head);

 private:
  Result<std::unique_ptr<WritableLayer>> make_writable(Layer layer);

  ReplicaDirectory& directory_;
  std::shared_ptr<Journal> journal_;  // Null in format 1.
};

}  // namespace drover
