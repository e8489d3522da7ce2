#include "manager/runner/stamp_ledger.h"

namespace drover {
namespace {

using google::protobuf::FieldDescriptor;

void collect_stamps(const google::protobuf::Message& message, std::set<WallTime>& stamps) {
  if (message.GetDescriptor() == Stamp::descriptor())
    return void(stamps.insert(time_of(static_cast<const Stamp&>(message))));
  const google::protobuf::Descriptor& type = *message.GetDescriptor();
  const google::protobuf::Reflection& values = *message.GetReflection();
  for (int number = 0; number < type.field_count(); ++number) {
    const FieldDescriptor* field = type.field(number);
    if (field->type() != FieldDescriptor::TYPE_MESSAGE || field->is_map()) continue;
    if (!field->is_repeated()) {
      if (values.HasField(message, field)) collect_stamps(values.GetMessage(message, field), stamps);
      continue;
    }
    for (int index = 0; index < values.FieldSize(message, field); ++index)
      collect_stamps(values.GetRepeatedMessage(message, field, index), stamps);
  }
}

// A backup, an image, or a child of a volume.
template <class T>
void collect_own_stamps(const T& record, std::set<WallTime>& stamps) {
  collect_stamps(record.spec, stamps);
  collect_stamps(record.status, stamps);
}

void collect_stamps(const Volume& volume, std::set<WallTime>& stamps) {
  collect_own_stamps(volume, stamps);
  for (const Snapshot& each : volume.snapshots) collect_own_stamps(each, stamps);
  for (const Attachment& each : volume.attachments) collect_own_stamps(each, stamps);
  Volume::for_each_operation(volume, [&stamps](const auto& each) {
    if (each.exists()) collect_own_stamps(each, stamps);
  });
}

void collect_stamps(const Backup& backup, std::set<WallTime>& stamps) {
  collect_own_stamps(backup, stamps);
  collect_own_stamps(backup.verification, stamps);
}

void collect_stamps(const Image& image, std::set<WallTime>& stamps) { collect_own_stamps(image, stamps); }

template <class T>
std::set<WallTime> stamps_in(const Stored<T>* record) {
  std::set<WallTime> stamps;
  if (record != nullptr) collect_stamps(**record, stamps);
  return stamps;
}

}  // namespace

void StampLedger::follow(ClusterState::View records) {
  const auto note_change = [this, now = monotonic_now()](const std::string& id, const auto* was,
                                                         const auto* is) {
    const std::set<WallTime> before = stamps_in(was);
    const std::set<WallTime> after = stamps_in(is);
    std::map<WallTime, Clock::time_point>& seen = first_seen_[id];
    std::erase_if(seen, [&after](const auto& entry) { return !after.contains(entry.first); });
    for (const WallTime stamp : after) {
      if (!before.contains(stamp)) seen.emplace(stamp, now);
    }
    if (seen.empty()) first_seen_.erase(id);
  };
  records->volumes.for_each_change_since(records_->volumes, note_change);
  records->backups.for_each_change_since(records_->backups, note_change);
  records->images.for_each_change_since(records_->images, note_change);
  records_ = std::move(records);
}

std::optional<Duration> StampLedger::age_of(const std::string& id, const Stamp& stamp) const {
  const WallTime time = time_of(stamp);
  if (const auto record = first_seen_.find(id); record != first_seen_.end() && record->second.contains(time))
    return monotonic_now() - record->second.at(time);
  const bool is_old = time == WallTime{} || stamps_in(records_->volumes.find(id)).contains(time) ||
                      stamps_in(records_->backups.find(id)).contains(time) ||
                      stamps_in(records_->images.find(id)).contains(time);
  // Otherwise it is newer than the records that have been followed.
  return is_old ? std::nullopt : std::optional{Duration{}};
}

}  // namespace drover
