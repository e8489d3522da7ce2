#pragma once

// The values of the text fields in proto/manager.proto.
namespace drover::word {

inline constexpr const char* kDetached = "detached";
inline constexpr const char* kAttaching = "attaching";
inline constexpr const char* kAttached = "attached";
inline constexpr const char* kDeleting = "deleting";

inline constexpr const char* kHealthy = "healthy";
inline constexpr const char* kDegraded = "degraded";
inline constexpr const char* kFaulted = "faulted";
inline constexpr const char* kUnknown = "unknown";

inline constexpr const char* kPending = "pending";
inline constexpr const char* kInitiated = "initiated";
inline constexpr const char* kStarted = "started";
inline constexpr const char* kReady = "ready";
inline constexpr const char* kCompleted = "completed";
inline constexpr const char* kFailed = "failed";
inline constexpr const char* kInProgress = "in-progress";
inline constexpr const char* kCancelled = "cancelled";
inline constexpr const char* kRunning = "running";

inline constexpr const char* kQueued = "queued";
inline constexpr const char* kWaiting = "waiting";

inline constexpr const char* kUser = "user";
inline constexpr const char* kCsi = "csi";
inline constexpr const char* kConnect = "connect";
inline constexpr const char* kMount = "mount";
inline constexpr const char* kImport = "import";
inline constexpr const char* kExport = "export";
inline constexpr const char* kBackup = "backup";
inline constexpr const char* kClone = "clone";
inline constexpr const char* kFlatten = "flatten";
inline constexpr const char* kRebuild = "rebuild";
inline constexpr const char* kSnapshot = "snapshot";
inline constexpr const char* kExpand = "expand";
inline constexpr const char* kRestore = "restore";
inline constexpr const char* kRecovery = "recovery";
inline constexpr const char* kRevert = "revert";
inline constexpr const char* kVolume = "volume";
inline constexpr const char* kAttach = "attach";
inline constexpr const char* kReplica = "replica";
inline constexpr const char* kScrub = "scrub";
inline constexpr const char* kRepair = "repair";
inline constexpr const char* kVerification = "verification";

inline constexpr const char* kThisVolume = "this-volume";
inline constexpr const char* kOtherVolume = "other-volume";
inline constexpr const char* kNoVolume = "no-volume";

inline constexpr const char* kFullCopy = "full-copy";
inline constexpr const char* kLinked = "linked";
inline constexpr const char* kLazy = "lazy";
inline constexpr const char* kShallow = "shallow";

inline constexpr const char* kCloning = "cloning";
inline constexpr const char* kMetadataInstalled = "metadata-installed";
inline constexpr const char* kCloned = "cloned";
inline constexpr const char* kAtOnce = "at-once";
inline constexpr const char* kOnAttach = "on-attach";

}  // namespace drover::word
