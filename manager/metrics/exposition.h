#pragma once

#include "manager/metrics/meter.h"
#include "manager/state/cluster_state.h"

namespace drover {

inline constexpr const char* kMetricsContentType = "text/plain; version=0.0.4; charset=utf-8";

// In Prometheus's text format. docs/monitoring.md lists them.
std::string expose_metrics(const Records& records, const v1::NodeList& nodes, Readings readings,
                           const ClusterState::CommitHealth& store, bool leads);

}  // namespace drover
