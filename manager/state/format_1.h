#pragma once

#include "manager/model/backup.h"
#include "manager/model/image.h"
#include "manager/model/volume.h"
#include "proto/manager.pb.h"

namespace drover {

// In format 1 the store held the API's messages. These read them, and fail on a state that they do not know.

Result<Volume> from_format_1(const v1::Volume& old);
Result<Backup> from_format_1(const v1::Backup& old);
Result<Image> from_format_1(const v1::Image& old);
Result<record::Node> from_format_1(const v1::Node& old);
Result<record::EventLog> from_format_1(const v1::EventList& old);

}  // namespace drover
