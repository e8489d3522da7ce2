#include "manager/reconcile/step_key.h"

#include <fmt/format.h>

#include "manager/messages/words.h"

namespace drover {
namespace {

struct StepWords {
  const char* job;
  const char* phrase;
};

StepWords words_for(StepKind kind) {
  using enum StepKind;
  switch (kind) {
    case kCreateReplica:
      return {word::kVolume, "create {}"};
    case kAdoptDirectory:
      return {word::kVolume, "adopt the directory"};
    case kStartInstance:
      return {word::kVolume, "start {}"};
    case kStopInstance:
      return {word::kVolume, "stop {}"};
    case kDeleteReplica:
      return {word::kVolume, "delete {}"};
    case kPrepareImage:
      return {word::kVolume, "prepare a copy on {}"};
    case kSendImage:
      return {word::kVolume, "send a copy to {}"};
    case kDeleteImage:
      return {word::kVolume, "delete the copy on {}"};
    case kOpenEndpoint:
      return {word::kAttach, "open the NBD endpoint"};
    case kCloseEndpoint:
      return {word::kAttach, "close the NBD endpoint"};
    case kChangeClients:
      return {word::kAttach, "change the NBD clients"};
    case kForceQuorum:
      return {word::kReplica, "go on without the replicas that are down"};
    case kRemoveMember:
      return {word::kReplica, "take the replica at {} out of the volume"};
    case kRebuild:
      return {word::kRebuild, "rebuild {}"};
    case kTakeSnapshot:
      return {word::kSnapshot, "take the snapshot {}"};
    case kRemoveSnapshot:
      return {word::kSnapshot, "remove the snapshot {}"};
    case kPurge:
      return {word::kSnapshot, "purge removed snapshots"};
    case kRevert:
      return {word::kRevert, "revert"};
    case kExpand:
      return {word::kExpand, "expand to {} bytes"};
    case kClone:
      return {word::kClone, "copy the snapshot"};
    case kFlatten:
      return {word::kFlatten, "flatten"};
    case kSetSources:
      return {word::kFlatten, "tell the volume where its source is"};
    case kStartScrub:
      return {word::kScrub, "start the scrub {}"};
    case kStoreBackup:
      return {word::kBackup, "store the snapshot"};
    case kVerifyBackup:
      return {word::kBackup, "read the backup back"};
    case kHealBackup:
      return {word::kBackup, "heal the backup from the snapshot {}"};
    case kRemoveManifest:
      return {word::kBackup, "remove the manifest"};
    case kRemoveChunks:
      return {word::kBackup, "remove the chunks"};
  }
  return {"", ""};
}

}  // namespace

std::string text_of(const StepKey& step) {
  return fmt::format(fmt::runtime(words_for(step.kind).phrase), step.target);
}

const char* job_of(StepKind kind) { return words_for(kind).job; }

}  // namespace drover
