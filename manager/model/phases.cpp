#include "manager/model/phases.h"

#include <google/protobuf/descriptor.h>

#include <algorithm>
#include <atomic>
#include <initializer_list>

#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

std::atomic<std::uint64_t> illegal_transition_count = 0;

template <class Phase>
bool is_among(Phase phase, std::initializer_list<Phase> phases) {
  return std::ranges::count(phases, phase) > 0;
}

}  // namespace

// It only sums up the controller and the attachments, so a pass may skip a phase.
bool may_follow(VolumePhase::Value from, VolumePhase::Value /*to*/) { return from != VolumePhase::DELETING; }

// A snapshot that has timed out may still turn up.
bool may_follow(SnapshotPhase::Value from, SnapshotPhase::Value to) {
  using P = SnapshotPhase;
  switch (from) {
    case P::PENDING:
      return is_among(to, {P::READY, P::FAILED, P::DELETING});
    case P::FAILED:
      return is_among(to, {P::READY, P::DELETING});
    case P::READY:
      return is_among(to, {P::DELETING});
    default:
      return false;
  }
}

bool may_follow(AttachmentPhase::Value /*from*/, AttachmentPhase::Value to) {
  return to != AttachmentPhase::PENDING;
}

// A record that is older than its replicas learns from them that its clone has completed, in any phase.
bool may_follow(ClonePhase::Value from, ClonePhase::Value to) {
  using P = ClonePhase;
  switch (from) {
    case P::PENDING:
    case P::BACKING_OFF:
      return is_among(to, {P::INITIATED, P::BACKING_OFF, P::COMPLETED, P::FAILED});
    case P::INITIATED:
      return is_among(to, {P::BACKING_OFF, P::COMPLETED, P::FAILED});
    case P::FAILED:
      return is_among(to, {P::COMPLETED});
    default:
      return false;
  }
}

// A controller may start one by itself. Its record is removed when it ends.
bool may_follow(RebuildPhase::Value from, RebuildPhase::Value to) {
  using P = RebuildPhase;
  switch (from) {
    case P::NONE:
      return is_among(to, {P::QUEUED, P::RUNNING});
    case P::QUEUED:
      return is_among(to, {P::RUNNING});
    default:
      return false;
  }
}

bool may_follow(RevertPhase::Value from, RevertPhase::Value to) {
  using P = RevertPhase;
  switch (from) {
    case P::PENDING:
      return is_among(to, {P::STARTED, P::FAILED});
    case P::STARTED:
      return is_among(to, {P::COMPLETED, P::FAILED});
    default:
      return false;
  }
}

bool may_follow(OperationPhase::Value from, OperationPhase::Value to) {
  return from == OperationPhase::PENDING && is_among(to, {OperationPhase::COMPLETED, OperationPhase::FAILED});
}

bool may_follow(VerificationPhase::Value from, VerificationPhase::Value to) {
  using P = VerificationPhase;
  switch (from) {
    case P::PENDING:
      return is_among(to, {P::READING, P::FAILED});
    case P::READING:
      return is_among(to, {P::HEALING, P::COMPLETED, P::FAILED});
    case P::HEALING:
      return is_among(to, {P::READING, P::COMPLETED, P::FAILED});
    default:
      return false;
  }
}

bool may_follow(BackupPhase::Value from, BackupPhase::Value to) {
  using P = BackupPhase;
  switch (from) {
    case P::PENDING:
      return is_among(to, {P::IN_PROGRESS, P::FAILED, P::CANCELLED, P::DELETING});
    case P::IN_PROGRESS:
      return is_among(to, {P::COMPLETED, P::FAILED, P::CANCELLED, P::DELETING});
    case P::COMPLETED:
    case P::FAILED:
    case P::CANCELLED:
      return is_among(to, {P::DELETING});
    default:
      return false;
  }
}

bool may_follow(ImagePhase::Value from, ImagePhase::Value to) {
  using P = ImagePhase;
  switch (from) {
    case P::PENDING:
      return is_among(to, {P::READY, P::FAILED, P::DELETING});
    case P::READY:
    case P::FAILED:
      return is_among(to, {P::DELETING});
    default:
      return false;
  }
}

void note_illegal_transition(const google::protobuf::EnumDescriptor& phases, int from, int to) {
  ++illegal_transition_count;
  log_warning("internal error: a {} goes from {} to {}", phases.containing_type()->name(),
              quote(word_in(phases, from)), quote(word_in(phases, to)));
}

std::uint64_t illegal_transitions() { return illegal_transition_count; }

std::string word_in(const google::protobuf::EnumDescriptor& values, int number) {
  const google::protobuf::EnumValueDescriptor* value = values.FindValueByNumber(number);
  if (value == nullptr || value->name() == "NONE") return "";
  std::string word = to_lower(value->name());
  std::ranges::replace(word, '_', '-');
  return word;
}

std::optional<int> number_in(const google::protobuf::EnumDescriptor& values, std::string_view word) {
  for (int index = 0; index < values.value_count(); ++index) {
    if (const int number = values.value(index)->number(); word_in(values, number) == word) return number;
  }
  return std::nullopt;
}

}  // namespace drover
