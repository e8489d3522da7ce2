#pragma once

#include <cstdint>
#include <string>

namespace drover {

enum class StepKind : std::uint8_t {
  // To an agent. The target is a replica's or a controller's name.
  kCreateReplica,
  kAdoptDirectory,
  kStartInstance,
  kStopInstance,
  kDeleteReplica,
  // The target is the node that the copy is on.
  kPrepareImage,
  kSendImage,
  kDeleteImage,
  // To the volume's controller.
  kOpenEndpoint,
  kCloseEndpoint,
  kChangeClients,
  kForceQuorum,
  kRemoveMember,
  kRebuild,
  kTakeSnapshot,
  kRemoveSnapshot,
  kPurge,
  kRevert,
  kExpand,
  kClone,
  kFlatten,
  kSetSources,
  kStartScrub,
  // To a replica, or to the backup target.
  kStoreBackup,
  kVerifyBackup,
  kHealBackup,
  kRemoveManifest,
  kRemoveChunks,
};

// Tells one step of a record from another.
struct StepKey {
  StepKind kind;
  std::string target;

  auto operator<=>(const StepKey&) const = default;
};

// For logs and errors, like "start vol-r1".
std::string text_of(const StepKey& step);
// The kind of work that it belongs to, as in an event.
const char* job_of(StepKind kind);

}  // namespace drover
