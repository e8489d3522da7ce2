#pragma once

#include <string>

#include "manager/messages/names.h"
#include "proto/csi.pb.h"

// In the driver an error's code stands for a gRPC status: kUnsupported for OUT_OF_RANGE, kRefused for
// FAILED_PRECONDITION, kNoSpace for RESOURCE_EXHAUSTED and kCancelled for ABORTED. The rest are as they read.
namespace drover {

namespace spec = ::csi::v1;

// The keys of a volume's context, which are its labels too.
inline constexpr const char* kFsTypeKey = "fsType";
inline constexpr const char* kMkfsKey = "mkfsParams";
// In the context of a shallow volume alone.
inline constexpr const char* kShallowKey = "isShallow";
// Those of its publish context.
inline constexpr const char* kEndpointKey = "endpoint";

Result<void> require(std::string_view field, const std::string& value);

// The name itself if the manager takes it, and else one made from it. Any text gives a valid name.
std::string record_name_for(const std::string& name);
Result<void> check_volume_id(const std::string& id);
// A static PV may name a snapshot where a volume's id would stand.
bool names_snapshot(const std::string& volume_id);
// Of the volume, or of the shallow one that stands for such a snapshot.
std::string volume_name_of(const std::string& volume_id);
// One that is not of the driver's making is not found; one that only begins like it is invalid.
Result<DataSource> parse_snapshot_id(const std::string& id);
std::string ticket_for(const std::string& node_id);
// A URI that serves the node only for as long as the volume is published to it.
std::string endpoint_for(const std::string& endpoint, const std::string& node_id);

}  // namespace drover
