#include "manager/model/sentences.h"

#include <fmt/args.h>
#include <fmt/format.h>

#include <map>
#include <string_view>
#include <vector>

namespace drover {
namespace {

constexpr int kMaxArguments = 4;

// The causes follow each of these, after a colon.
const std::map<Reason::Code, std::string_view>& templates() {
  static const std::map<Reason::Code, std::string_view> kTemplates{
      {Reason::PEER_ERROR, "{0}"},
      {Reason::STEP_FAILED, "{0}"},
      {Reason::TIMED_OUT, "timed out"},
      {Reason::CANCELLED, "it was cancelled"},
      {Reason::RETRYING, "it will be tried again"},
      {Reason::NODE_DOWN, "{0} is down"},
      {Reason::NO_NODE_READY, "no node is ready"},
      {Reason::AWAITING_IMAGE, "waiting for the image {0}"},
      {Reason::AWAITING_ATTACH, "waiting for {0} to attach"},
      {Reason::KEPT_FOR_READER, "it stays while {0} reads from it"},
      {Reason::QUEUED_BEHIND_RELATIVE, "queued: it will share the layers that {0} is bringing to {1}"},
      {Reason::QUEUED_BEHIND_BACKUP, "queued behind {0}"},
      {Reason::QUEUED_AT_BACKUP_LIMIT, "queued: {0} is at its limit of {1}"},
      {Reason::QUEUED_BEHIND_VERIFICATION, "queued behind the verification of {0}"},
      {Reason::NO_NODE_FITS, "no node fits a replica"},
      {Reason::NO_FURTHER_NODE_FITS, "no node fits another replica"},
      {Reason::NO_NODE_REGISTERED, "no agent has registered"},
      {Reason::NODE_HAS_REPLICA, "{0} has one already"},
      {Reason::NODE_NOT_READY, "{0} is not ready"},
      {Reason::NODE_DRAINING, "{0} is being drained"},
      {Reason::NODE_LACKS_SPACE, "{0} has {1} free, and needs {2}"},
      {Reason::NODE_OVER_PROVISIONED, "{0} has {1} scheduled, and {2} more would pass its limit of {3}"},
      {Reason::NODE_LACKS_SOURCE, "{0} has no healthy replica of the source"},
      {Reason::MORE_NODES, "and {0} more"},
      {Reason::CONTROLLER_FAILED, "the controller failed"},
      {Reason::CONTROLLER_STOPPED, "its process has been stopped"},
      {Reason::CONTROLLER_SILENT, "it did not answer"},
      {Reason::AWAITING_CONTROLLER, "waiting for the controller"},
      {Reason::AWAITING_REPLICA_START, "waiting for the replica on {0} to start"},
      {Reason::AWAITING_SOURCE_REPLICA, "waiting for a replica of {0}"},
      {Reason::PINNED_NODE_NOT_READY, "it is to be attached on {0}, which is not ready"},
      {Reason::NO_CURRENT_REPLICA,
       "no replica with the newest data is reachable; if they are lost for good, run `drover volume "
       "salvage`"},
      {Reason::OF_REPLICA, "the replica on {0}"},
      {Reason::ON_NODE, "{0}"},
      {Reason::REPLICA_NODE_DOWN, "its node is down"},
      {Reason::DIRECTORY_MISSING, "its directory is missing"},
      {Reason::REPLICA_STALE, "it is stale"},
      {Reason::REBUILDING, "it is being rebuilt"},
      {Reason::REBUILD_NOT_STARTED, "timed out: the rebuild did not start"},
      {Reason::REBUILD_DEFERRED, "its other replicas are rebuilt on the first attach"},
      {Reason::AWAITING_NODE, "waiting for a node"},
      {Reason::CREATING_REPLICA, "making the replica on {0}"},
      {Reason::AWAITING_SOURCE_SNAPSHOT, "waiting for {0} to take the snapshot"},
      {Reason::AWAITING_SOURCE_LINKS, "waiting for {0} to note its links"},
      {Reason::SOURCE_FAULTED, "the source {0} is faulted"},
      {Reason::SOURCE_SNAPSHOT_GONE, "the source no longer has the snapshot {0}"},
      {Reason::SOURCE_BACKUP_GONE, "the backup is gone"},
      {Reason::REPLICA_LOST, "the replica on {0} was lost"},
      {Reason::SOURCE_UNREADABLE, "its source {0} cannot be read"},
      {Reason::FETCH_FAILING, "the data does not come from {0}"},
      {Reason::FLATTEN_NOT_ATTACHED, "the volume does not attach"},
      {Reason::AWAITING_FREEZE, "waiting for the filesystem to be frozen"},
      {Reason::FREEZE_TIMED_OUT, "timed out: the node that has the volume mounted did not freeze it"},
      {Reason::ATTACH_TIMED_OUT, "timed out: the volume did not attach"},
      {Reason::REVERT_INTERRUPTED, "it was interrupted, and may or may not have happened"},
      {Reason::REVERT_IN_DOUBT,
       "it was interrupted, and may or may not have happened; it is not repeated, since the volume may have "
       "been written to since"},
      {Reason::DELETION_AWAITS_CLONE, "it is deleted once the clone {0} has ended"},
      {Reason::DELETION_AWAITS_BACKUP, "it is deleted once the backup {0} has ended"},
      {Reason::DELETION_AWAITS_NODE, "its files go when {0} is back"},
      {Reason::KEPT_FOR_SNAPSHOTS, "it stays for its kept snapshots"},
      {Reason::RECOVERING, "it is being recovered from {0}"},
      {Reason::BACKUP_OF_OTHER_VOLUME,
       "{0} is a backup of another volume named {1}, with the id {2}; this one has the id {3}"},
      {Reason::SUCCESSOR_GONE, "the new volume is gone"},
      {Reason::SUCCESSOR_REPLICAS_GONE, "its new replicas are gone, so it may have been cancelled"},
      {Reason::RECOVERY_IN_DOUBT,
       "it was cancelled, since the manager's records may be older than the volume"},
      {Reason::KEPT_AS_FALLBACK, "it stays, with the snapshot {0}, until the recovered volume is flattened"},
      {Reason::FETCH_FAILING_WITH_FALLBACK,
       "the data does not come from {0}: {1}. The content from before the recovery is kept as {2}"},
      {Reason::AWAITING_NODE_REPORTS,
       "its record is compared with its replicas once the nodes have reported"},
      {Reason::IMPORT_IN_DOUBT,
       "its import was under way when the manager stopped, and may or may not have finished; `drover volume "
       "adopt {0}` accepts its content as it is, and `drover volume delete {0}` gives it up"},
      {Reason::FOUND_RETIRED,
       "it was deleted, or replaced by a recovery, after the records were saved, so its replicas may have "
       "only the content of a snapshot; `drover volume salvage {0}` serves it as it is, and `drover volume "
       "delete {0}` deletes all but its kept snapshots"},
      {Reason::ADOPTING, "adopting {0} on {1}"},
      {Reason::ADOPTION_FAILED, "its adoption has failed"},
      {Reason::DISK_NEARLY_FULL, "the disk of {0} is nearly full: it has under {1}% free"},
      {Reason::DISK_FULL,
       "the disk of {0} is full: writes that need new space fail there until volumes or snapshots are "
       "deleted"},
      {Reason::DISK_FAILING,
       "the disk of {0} keeps damaging data, and its replica is replaced once another node has room"},
      {Reason::DATA_DAMAGED, "data is damaged: {0}"},
      {Reason::BLOCKS_UNREPAIRED, "{0} damaged blocks could not be repaired"},
      {Reason::VOLUME_FAULTED, "the volume is faulted"},
      {Reason::SCRUB_STALLED, "it has made no progress for {0} hours; a disk may have hung"},
      {Reason::SCRUB_UNSUPPORTED,
       "its controller is of the first release; detach the volume once, or run `drover-engine scrub`"},
      {Reason::AWAITING_SNAPSHOT, "waiting for the snapshot"},
      {Reason::SNAPSHOT_GONE, "the snapshot {0} is gone"},
      {Reason::SNAPSHOT_FAILED, "take the snapshot"},
      {Reason::BACKUP_STALLED, "timed out: the replica on {0} has got no further"},
      {Reason::REMOVING_MANIFEST, "removing its manifest"},
      {Reason::REMOVING_CHUNKS, "removing its chunks"},
      {Reason::CHUNKS_AWAIT_SIBLING, "its chunks are removed after the work on {0}"},
      {Reason::VERIFICATION_STALLED, "timed out: it has got no further"},
      {Reason::VERIFICATION_RETRYING, "its verification will be tried again"},
      {Reason::AWAITING_HEALER, "waiting for {0} to heal it"},
      {Reason::HEALER_TIMED_OUT, "timed out waiting for {0} to heal it"},
      {Reason::HEALING_RETRYING, "healing will be tried again"},
      {Reason::HEALING_STALLED, "healing has got no further"},
      {Reason::HEALING_FAILED, "healing has failed"},
      {Reason::HEALING_UNSUPPORTED,
       "the volume's replicas run an older release, and cannot heal until it is detached"},
      {Reason::FETCHING_NODE_DOWN, "{0} went down while it fetched the image"},
      {Reason::NO_COPY_REACHABLE, "no node that is ready has a copy"},
      {Reason::COPY_FAILED, "copy to {0}"},
      {Reason::HANDOVER_WAITS, "its controller waits to move or restart"},
      {Reason::DIRECT_CLIENTS,
       "a client without a front end may be connected, and would lose its connection; disconnect it, or pass "
       "--force to `drover volume move` or `restart`"},
      {Reason::TRANSFER_RUNNING, "a clone, rebuild, backup, import or export is using it"},
      {Reason::NO_OTHER_NODE, "no other node is ready and not being drained"},
      {Reason::SERVED_ELSEWHERE, "the controller could not start there, and runs on {0}"},
  };
  return kTemplates;
}

std::string argument(const Reason& reason, int index) {
  return index < reason.arguments_size() ? reason.arguments(index) : "";
}

std::string causes_of(const Reason& reason) {
  std::vector<std::string> causes;
  for (const Reason& cause : reason.causes()) causes.push_back(sentence_of(cause));
  return fmt::to_string(fmt::join(causes, "; "));
}

std::string of_queue(const Reason& reason, std::string_view transfer) {
  const std::string limit = argument(reason, 1);
  const std::string ahead = argument(reason, 2);
  return fmt::format("queued: {} takes {} {}{} at a time, and {} {} ahead", argument(reason, 0), limit,
                     transfer, limit == "1" ? "" : "s", ahead, ahead == "1" ? "is" : "are");
}

std::string of_conflict(const Reason& reason, std::string_view hazard) {
  std::string sentence = fmt::format(
      "the replica {0} on {1} {2}; `drover volume adopt NEW-NAME --node {1} --directory {0}` opens it as "
      "another volume",
      argument(reason, 0), argument(reason, 1), hazard);
  const std::string volume = argument(reason, 2);
  if (volume.empty()) return sentence;
  return fmt::format("{}, and `drover volume salvage {}` goes on without it", sentence, volume);
}

std::string from_template(const Reason& reason) {
  const auto found = templates().find(reason.code());
  if (found == templates().end()) return "";
  fmt::dynamic_format_arg_store<fmt::format_context> arguments;
  for (int index = 0; index < kMaxArguments; ++index) arguments.push_back(argument(reason, index));
  return fmt::vformat(found->second, arguments) + (reason.causes().empty() ? "" : ": " + causes_of(reason));
}

}  // namespace

std::string sentence_of(const Reason& reason) {
  switch (reason.code()) {
    case Reason::QUEUED_BEHIND_CLONES:
      return of_queue(reason, "clone");
    case Reason::QUEUED_BEHIND_REBUILDS:
      return of_queue(reason, "rebuild");
    case Reason::NO_REPLICA_REACHABLE:
      return "no replica is reachable; " + causes_of(reason);
    case Reason::SPLIT_BRAIN:
      return of_conflict(reason, "may hold writes that this volume lacks (split brain), and is kept aside");
    case Reason::MAY_BE_REPLACED:
      return of_conflict(
          reason,
          "is of another volume with this name, which may have replaced this one, as a recovery does");
    case Reason::CHUNKS_DAMAGED:
      return fmt::format("{} of its {} chunks {} damaged, and could not be healed: {}", argument(reason, 0),
                         argument(reason, 1), argument(reason, 0) == "1" ? "is" : "are", causes_of(reason));
    case Reason::SEVERAL:
      return causes_of(reason);
    default:
      return from_template(reason);
  }
}

}  // namespace drover
