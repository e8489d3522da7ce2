#pragma once

#include "manager/model/backup.h"
#include "manager/model/image.h"
#include "manager/model/volume.h"
#include "proto/manager.pb.h"

namespace drover {

// Records as the API's messages: phases become words, and reasons become sentences. descriptions.h adds what
// only the nodes and the other records can tell.

v1::Volume view_of(const Volume& volume);
v1::Snapshot view_of(const Snapshot& snapshot, const Volume& volume);
v1::Backup view_of(Backup backup);
// With its token, and the secrets in its URL.
v1::Image view_of(const Image& image);
v1::Node view_of(const record::Node& node);
v1::EventList view_of(const record::EventLog& log);

v1::QueueSlot view_of(const record::QueueSlot& slot);
v1::BackoffState view_of(const record::BackoffState& backoff);

}  // namespace drover
