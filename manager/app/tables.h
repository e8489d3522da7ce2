#pragma once

#include <string>

#include "proto/manager.pb.h"

// Records as text for people.
namespace drover {

std::string as_text(const v1::VolumeList& volumes);
std::string as_text(const v1::Volume& volume);
std::string as_text(const v1::EventList& events);
std::string as_text(const v1::SnapshotList& snapshots);
std::string as_text(const v1::BackupList& backups);
std::string as_text(const v1::BackupTarget& target);
std::string as_text(const v1::NodeList& nodes);
std::string as_text(const v1::ImageList& images);
std::string as_text(const v1::Settings& settings);

// Like clones-per-node.
std::string setting_name(const google::protobuf::FieldDescriptor& field);

}  // namespace drover
