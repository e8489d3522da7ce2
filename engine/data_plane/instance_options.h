#pragma once

#include <variant>

#include "engine/agent/replica_daemon.h"
#include "engine/reader/reader_daemon.h"
#include "proto/data_plane.pb.h"

namespace drover {

using InstanceOptions = std::variant<ReplicaDaemonOptions, ControllerDaemonOptions, ReaderDaemonOptions>;

// Checks a spec as the command line's parser would check the same flags.
Result<InstanceOptions> options_in(const v1::InstanceSpec& spec, bool insecure);
// Its paths are made absolute, since the data plane has another working directory.
v1::InstanceSpec spec_of(const std::string& name, const InstanceOptions& options);

}  // namespace drover
