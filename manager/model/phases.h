#pragma once

#include <google/protobuf/generated_enum_reflection.h>

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "proto/phases.pb.h"

namespace drover {

using record::AttachmentPhase;
using record::BackupPhase;
using record::ClonePhase;
using record::ImagePhase;
using record::OperationPhase;
using record::RebuildPhase;
using record::RevertPhase;
using record::SnapshotPhase;
using record::VerificationPhase;
using record::VolumePhase;

// The state machines of the records. An operation that has ended never goes on: a new record replaces it.
bool may_follow(VolumePhase::Value from, VolumePhase::Value to);
bool may_follow(SnapshotPhase::Value from, SnapshotPhase::Value to);
bool may_follow(AttachmentPhase::Value from, AttachmentPhase::Value to);
bool may_follow(ClonePhase::Value from, ClonePhase::Value to);
bool may_follow(RebuildPhase::Value from, RebuildPhase::Value to);
bool may_follow(RevertPhase::Value from, RevertPhase::Value to);
bool may_follow(OperationPhase::Value from, OperationPhase::Value to);
bool may_follow(VerificationPhase::Value from, VerificationPhase::Value to);
bool may_follow(BackupPhase::Value from, BackupPhase::Value to);
bool may_follow(ImagePhase::Value from, ImagePhase::Value to);

// It is a bug, but a manager that stopped for it would stop again at each start. Tests require the count to
// be zero.
void note_illegal_transition(const google::protobuf::EnumDescriptor& phases, int from, int to);
std::uint64_t illegal_transitions();

// The one way in which a reconciler changes a record's phase.
template <class Status, class Phase>
void enter(Status& status, Phase phase) {
  if (status.phase() != phase && !may_follow(status.phase(), phase))
    note_illegal_transition(*google::protobuf::GetEnumDescriptor<Phase>(), status.phase(), phase);
  status.set_phase(phase);
}

// An enum's value as the API spells it, like "in-progress". NONE is the empty text.
std::string word_in(const google::protobuf::EnumDescriptor& values, int number);
std::optional<int> number_in(const google::protobuf::EnumDescriptor& values, std::string_view word);

template <class Enum>
std::string word_of(Enum value) {
  return word_in(*google::protobuf::GetEnumDescriptor<Enum>(), value);
}

template <class Enum>
std::optional<Enum> parse_word(std::string_view word) {
  const std::optional<int> number = number_in(*google::protobuf::GetEnumDescriptor<Enum>(), word);
  return number ? std::optional{static_cast<Enum>(*number)} : std::nullopt;
}

}  // namespace drover
