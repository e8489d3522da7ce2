#pragma once

#include <cstdint>
#include <string>

#include "manager/messages/json.h"

namespace drover {

// The cluster version is the format of the store's records, and every running manager must be able to read
// it. An upgraded manager goes on writing the earlier one until all are upgraded.
using ClusterVersion = std::uint32_t;

// The first with a spec and a status. Format 1 is migrated to it while no manager runs.
inline constexpr ClusterVersion kFirstClusterVersion = 2;
// The highest that this program knows.
inline constexpr ClusterVersion kClusterVersion = 3;
// The first with front ends and handovers.
inline constexpr ClusterVersion kFrontEndVersion = 3;

// Holds the cluster version. Every transaction writes it, so its version stands for that of all the records.
inline constexpr const char* kFormatKey = "format";
// Holds a higher one, to which no manager has objected yet.
inline constexpr const char* kProposalKey = "proposed-format";

// The format key's values while the records are incomplete. The first two are followed by the same token.
inline constexpr std::string_view kArriving = "arriving ";
inline constexpr std::string_view kMoved = "moved ";
inline constexpr const char* kRestoring = "restoring";
inline constexpr const char* kMigrating = "migrating to 2";

// Zero if the value is no number.
ClusterVersion version_in(const std::string& value);
inline bool needs_migration(const std::string& format) { return format == "1" || format == kMigrating; }
// Fails unless a manager that knows up to `supported` may run on a store whose format key has this value.
Result<void> check_format(const std::string& value, ClusterVersion supported = kClusterVersion);

// Fails if the record uses a field or an enum value that proto/versioning.proto marks as later.
Result<void> check_fits_version(const Message& record, ClusterVersion version);

}  // namespace drover
